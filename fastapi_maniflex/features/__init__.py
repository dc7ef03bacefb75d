"""Optional capabilities, each switched on with `use`."""
