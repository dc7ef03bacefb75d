"""Runs the statements that read rows."""
