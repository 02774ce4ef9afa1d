"""The usual formulations in one call, and the methods that repeat a fit."""
