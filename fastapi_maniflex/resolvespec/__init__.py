"""Serves ResolveSpec's body-based query API through the models' own routes."""

from fastapi_maniflex.resolvespec.client_sql import ClientSql
from fastapi_maniflex.resolvespec.router import resolvespec_router

__all__ = ["ClientSql", "resolvespec_router"]
