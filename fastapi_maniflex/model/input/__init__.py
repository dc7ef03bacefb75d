"""Validates the values that are written to a row."""
