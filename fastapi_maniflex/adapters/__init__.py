"""What the admin panel, MCP, ResolveSpec and realtime routers use to reach a model's routes."""
