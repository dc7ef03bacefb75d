"""Serves the models as tools over the Model Context Protocol (MCP)."""

from fastapi_maniflex.mcp.feature import McpTools
from fastapi_maniflex.mcp.router import mcp_router

__all__ = ["McpTools", "mcp_router"]
