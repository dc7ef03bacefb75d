"""Turns a YAML blueprint into source files, for `maniflex generate` and `maniflex validate`."""
