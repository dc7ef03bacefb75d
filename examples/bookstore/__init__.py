"""A bookstore. Its migrations are the `alembic/` folder at the top of the repository."""
