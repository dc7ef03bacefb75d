"""Base classes and functions that several optional features share."""
