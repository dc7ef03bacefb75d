"""Connections, statements and writes, as synchronous functions. Reads no request."""
