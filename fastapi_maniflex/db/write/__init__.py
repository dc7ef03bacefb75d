"""Runs the statements that write rows."""
