"""Optional features, each of which is turned on with `use`."""
