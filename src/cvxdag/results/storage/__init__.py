"""Saved results. docs/format.md describes the file."""
