"""Compiled loops. They know arrays and nothing else, and hold one target in each row."""
