"""One app for each way of serving the same tables. Each reads `DATABASE_URL`."""
