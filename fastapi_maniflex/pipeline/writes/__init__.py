"""Takes a row through the one write path, for routes, the repository and batches."""
