"""Serializes rows, and describes them for OpenAPI."""
