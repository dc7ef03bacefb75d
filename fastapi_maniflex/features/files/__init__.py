"""Uploads: fields that hold files, and the routes that take and serve them."""
