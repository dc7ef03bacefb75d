"""Manages engines, connections, sessions and transactions."""
