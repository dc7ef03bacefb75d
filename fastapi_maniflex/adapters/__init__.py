"""Code shared by the adapters (admin panel, MCP, ResolveSpec, realtime) for calling a model's routes."""
