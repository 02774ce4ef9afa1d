"""Saved results. docs/architecture.md describes the file."""
