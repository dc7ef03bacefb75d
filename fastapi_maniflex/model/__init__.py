"""Describes SQLModel classes, and validates and serializes their rows. Reads no request and runs no SQL."""
