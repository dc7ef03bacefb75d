"""The six steps, their hooks, and the context that they share."""
