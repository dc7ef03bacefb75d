"""The `Query` value and the URL grammar that yields it. Knows no SQL."""
