"""Where idempotency keys, rate limits and cached replies are kept."""
