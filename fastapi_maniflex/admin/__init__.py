"""An HTML admin panel that reads and writes through the models' own routes."""

from fastapi_maniflex.admin.router import admin_router

__all__ = ["admin_router"]
