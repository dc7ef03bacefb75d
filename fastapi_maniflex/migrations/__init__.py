"""Creating and changing tables."""
