"""Describes the generated routes in the app's OpenAPI document."""
