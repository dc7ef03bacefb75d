"""What a SQLModel class declares, read once. Reads no request and runs no SQL."""
