"""Maps Python types to column types, and converts values between the two."""
