"""SQLModel classes in, a complete REST API out."""

from fastapi_maniflex.app import Maniflex
from fastapi_maniflex.errors import ApiError, ConfigurationError
from fastapi_maniflex.features.health import health_router
from fastapi_maniflex.features.isolation import Isolation
from fastapi_maniflex.features.policy import Policy
from fastapi_maniflex.features.restore import Restore
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.markers import (
    DeletionMark,
    Filterable,
    Hidden,
    Immutable,
    ReadOnly,
    Sortable,
    WriteOnly,
)
from fastapi_maniflex.model.mixins import Model, SoftDelete, SoftDeleteFlag, live_unique
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.declarations import Through
from fastapi_maniflex.pipeline.principal import Principal
from fastapi_maniflex.pipeline.repository import Repository
from fastapi_maniflex.pipeline.rules import (
    Authenticated,
    Blocked,
    HasPermission,
    HasRole,
    HasScope,
    Public,
    ReadableBy,
    WritableBy,
)
from fastapi_maniflex.pipeline.vocabulary import Operation, Step
from fastapi_maniflex.routing.dependencies import as_step
from fastapi_maniflex.routing.resource import Resource
from fastapi_maniflex.settings import Settings

__all__ = [
    "ApiError",
    "Authenticated",
    "Blocked",
    "ConfigurationError",
    "Context",
    "DeletionMark",
    "Filterable",
    "HasPermission",
    "HasRole",
    "HasScope",
    "Hidden",
    "Immutable",
    "Isolation",
    "Limits",
    "Maniflex",
    "Model",
    "Operation",
    "Policy",
    "Principal",
    "Public",
    "ReadOnly",
    "ReadableBy",
    "Repository",
    "Resource",
    "Restore",
    "Settings",
    "SoftDelete",
    "SoftDeleteFlag",
    "Sortable",
    "Step",
    "Through",
    "WritableBy",
    "WriteOnly",
    "as_step",
    "health_router",
    "live_unique",
]
