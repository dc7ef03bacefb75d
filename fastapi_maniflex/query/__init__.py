"""The `Query` object, and the parsers that build one from a request. This package builds no SQL."""
