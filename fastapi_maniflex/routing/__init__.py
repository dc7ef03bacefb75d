"""Resources as FastAPI routers: routes, the error envelope and OpenAPI."""
