"""SQLModel classes in, a complete REST API out."""

from fastapi_maniflex.access.options import Through
from fastapi_maniflex.access.permissions import (
    Authenticated,
    Blocked,
    HasPermission,
    HasRole,
    HasScope,
    Principal,
    Public,
    ReadableBy,
    WritableBy,
)
from fastapi_maniflex.app import Maniflex
from fastapi_maniflex.errors import ApiError, ConfigurationError
from fastapi_maniflex.features.aggregate import Aggregate
from fastapi_maniflex.features.audit import AuditLog, AuditRecord
from fastapi_maniflex.features.batch import Batch
from fastapi_maniflex.features.contract.route_options import RouteOptions
from fastapi_maniflex.features.contract.schemas import Schemas
from fastapi_maniflex.features.contract.style import Style
from fastapi_maniflex.features.default_sort import DefaultSort
from fastapi_maniflex.features.export import Export
from fastapi_maniflex.features.expression import Expression
from fastapi_maniflex.features.files.routes import Files
from fastapi_maniflex.features.health import health_router
from fastapi_maniflex.features.history import History
from fastapi_maniflex.features.idempotency import Idempotency
from fastapi_maniflex.features.importing import Import
from fastapi_maniflex.features.isolation import Isolation
from fastapi_maniflex.features.locales import Locales
from fastapi_maniflex.features.locks import LockedWhen, LockParent
from fastapi_maniflex.features.nested import NestedWrites
from fastapi_maniflex.features.policy import Policy
from fastapi_maniflex.features.restore import Restore
from fastapi_maniflex.features.rollups import Rollup
from fastapi_maniflex.features.saga import Saga
from fastapi_maniflex.features.scheduled import Scheduler
from fastapi_maniflex.features.scheduled.sweeping import SweepReport
from fastapi_maniflex.features.search import search_router
from fastapi_maniflex.features.seeds import Seed
from fastapi_maniflex.features.session_setup import SessionSetup
from fastapi_maniflex.features.workflow import Workflow
from fastapi_maniflex.hooks.body import BodyLimit, StrictKeys
from fastapi_maniflex.hooks.cache import QueryCache
from fastapi_maniflex.hooks.db import ForcedFilter, PageLimit, RateLimit
from fastapi_maniflex.hooks.observing import AccessLog, Metrics
from fastapi_maniflex.hooks.response import CacheControl, Envelope, Headers, Redact, Transform
from fastapi_maniflex.hooks.service import SetField, Slugify, StripField, TimestampWhen
from fastapi_maniflex.hooks.validate import AtLeastOne, DateRange, ForbiddenValues, RequiredWhen, Unique
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import LocaleString, Translated
from fastapi_maniflex.model.markers import (
    DeletionMark,
    Encrypted,
    Filterable,
    Hidden,
    Immutable,
    ReadOnly,
    RenamedFrom,
    Scheduled,
    Searchable,
    Sortable,
    Upload,
    WriteOnly,
)
from fastapi_maniflex.model.mixins import Model, SoftDelete, SoftDeleteFlag, live_unique
from fastapi_maniflex.model.query_models import QueryModel
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.operations import Operation, Step
from fastapi_maniflex.pipeline.context import Context, SearchHit
from fastapi_maniflex.pipeline.repository import Repository
from fastapi_maniflex.routing.dependencies import as_step
from fastapi_maniflex.settings import Settings
from fastapi_maniflex.setup.feature import Feature
from fastapi_maniflex.setup.resource import Resource
from fastapi_maniflex.stores.base import Store
from fastapi_maniflex.stores.memory import MemoryStore
from fastapi_maniflex.stores.redis import RedisStore

__all__ = [
    "AccessLog",
    "Aggregate",
    "ApiError",
    "AtLeastOne",
    "AuditLog",
    "AuditRecord",
    "Authenticated",
    "Batch",
    "Blocked",
    "BodyLimit",
    "CacheControl",
    "ConfigurationError",
    "Context",
    "DateRange",
    "DefaultSort",
    "DeletionMark",
    "Encrypted",
    "Envelope",
    "Export",
    "Expression",
    "Feature",
    "Files",
    "Filterable",
    "ForbiddenValues",
    "ForcedFilter",
    "HasPermission",
    "HasRole",
    "HasScope",
    "Headers",
    "Hidden",
    "History",
    "Idempotency",
    "Immutable",
    "Import",
    "Isolation",
    "Limits",
    "LocaleString",
    "Locales",
    "LockParent",
    "LockedWhen",
    "Maniflex",
    "MemoryStore",
    "Metrics",
    "Model",
    "NestedWrites",
    "Operation",
    "PageLimit",
    "Policy",
    "Principal",
    "Public",
    "QueryCache",
    "QueryModel",
    "RateLimit",
    "ReadOnly",
    "ReadableBy",
    "Redact",
    "RedisStore",
    "RenamedFrom",
    "Repository",
    "RequiredWhen",
    "Resource",
    "Restore",
    "Rollup",
    "RouteOptions",
    "Row",
    "Saga",
    "Scheduled",
    "Scheduler",
    "Schemas",
    "SearchHit",
    "Searchable",
    "Seed",
    "SessionSetup",
    "SetField",
    "Settings",
    "Slugify",
    "SoftDelete",
    "SoftDeleteFlag",
    "Sortable",
    "Step",
    "Store",
    "StrictKeys",
    "StripField",
    "Style",
    "SweepReport",
    "Through",
    "TimestampWhen",
    "Transform",
    "Translated",
    "Unique",
    "Upload",
    "Workflow",
    "WritableBy",
    "WriteOnly",
    "as_step",
    "health_router",
    "live_unique",
    "search_router",
]
