"""Holds what the stages of a request read: the compiled models and the request's own state."""
