"""Collects an app's declarations, and checks them when the app starts."""
