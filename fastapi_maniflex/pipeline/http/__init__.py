"""Reads request bodies and prepares response data."""
