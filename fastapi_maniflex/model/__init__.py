"""What a SQLModel class declares, read once. Knows no HTTP and runs no SQL."""
