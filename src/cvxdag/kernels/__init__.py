"""Compiled loops. They know arrays and nothing else, and hold one effect in each row."""
