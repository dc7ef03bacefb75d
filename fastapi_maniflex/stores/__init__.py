"""Key-value stores for idempotency keys, rate limits and cached responses."""
