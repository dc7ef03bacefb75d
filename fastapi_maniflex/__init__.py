"""SQLModel classes in, a complete REST API out."""

from fastapi_maniflex.app import Maniflex
from fastapi_maniflex.errors import ApiError, ConfigurationError
from fastapi_maniflex.features.aggregate import Aggregate
from fastapi_maniflex.features.default_sort import DefaultSort
from fastapi_maniflex.features.expression import Expression
from fastapi_maniflex.features.health import health_router
from fastapi_maniflex.features.isolation import Isolation
from fastapi_maniflex.features.locales import Locales
from fastapi_maniflex.features.policy import Policy
from fastapi_maniflex.features.restore import Restore
from fastapi_maniflex.features.search import search_router
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import LocaleString, Translated
from fastapi_maniflex.model.markers import (
    DeletionMark,
    Filterable,
    Hidden,
    Immutable,
    ReadOnly,
    Searchable,
    Sortable,
    WriteOnly,
)
from fastapi_maniflex.model.mixins import Model, SoftDelete, SoftDeleteFlag, live_unique
from fastapi_maniflex.model.query_models import QueryModel
from fastapi_maniflex.model.rows import Row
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
from fastapi_maniflex.pipeline.search import SearchHit
from fastapi_maniflex.pipeline.vocabulary import Operation, Step
from fastapi_maniflex.routing.dependencies import as_step
from fastapi_maniflex.routing.resource import Resource
from fastapi_maniflex.settings import Settings

__all__ = [
    "Aggregate",
    "ApiError",
    "Authenticated",
    "Blocked",
    "ConfigurationError",
    "Context",
    "DefaultSort",
    "DeletionMark",
    "Expression",
    "Filterable",
    "HasPermission",
    "HasRole",
    "HasScope",
    "Hidden",
    "Immutable",
    "Isolation",
    "Limits",
    "LocaleString",
    "Locales",
    "Maniflex",
    "Model",
    "Operation",
    "Policy",
    "Principal",
    "Public",
    "QueryModel",
    "ReadOnly",
    "ReadableBy",
    "Repository",
    "Resource",
    "Restore",
    "Row",
    "SearchHit",
    "Searchable",
    "Settings",
    "SoftDelete",
    "SoftDeleteFlag",
    "Sortable",
    "Step",
    "Through",
    "Translated",
    "WritableBy",
    "WriteOnly",
    "as_step",
    "health_router",
    "live_unique",
    "search_router",
]
