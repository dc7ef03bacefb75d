"""File uploads: fields that hold files, and the routes that receive and serve them."""
