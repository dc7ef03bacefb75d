"""The catalogue of ready-made features to pass to `use`, grouped by the pipeline step that they affect."""
