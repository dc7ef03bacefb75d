"""Connections, statements and writes, as synchronous functions. Knows no HTTP."""
