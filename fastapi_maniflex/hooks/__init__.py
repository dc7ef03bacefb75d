"""The catalogue: ready-made things to `use`, in one module for each step."""
