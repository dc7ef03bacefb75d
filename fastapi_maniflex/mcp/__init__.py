"""The models as tools for agents, over the Model Context Protocol."""

from fastapi_maniflex.mcp.feature import McpTools
from fastapi_maniflex.mcp.router import mcp_router

__all__ = ["McpTools", "mcp_router"]
