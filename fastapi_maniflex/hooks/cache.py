"""A response cache for list and read requests. A write to a table invalidates the responses that read it.

Each table has a generation, which is part of the cache key and changes after every commit that writes to the
table. A response that was being built during a write is therefore stored under a key that is never looked up
again.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from sqlalchemy import ColumnClause, TableClause
from sqlalchemy.sql import visitors

from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility
from fastapi_maniflex.feature_support.callers import digest, principal_parts
from fastapi_maniflex.feature_support.field_features import require_sync_function
from fastapi_maniflex.feature_support.stored_responses import ROW_STATE, pack_response, unpack_response
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import READING
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.http.form_data import subrequest_options
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.pipeline.state.extensions import FeatureStage, StagePosition, for_operations
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import visibility_for_db
from fastapi_maniflex.query.conditions import Condition, Filter, Junction, Related, walk
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.query import Query
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature
from fastapi_maniflex.stores.base import Store, StoreUnavailable, checked_seconds, checked_store
from fastapi_maniflex.stores.memory import MemoryStore

_ANY_TABLE = "*"
_GENERATION_SECONDS = 7 * 86_400
# Headers that differ between one caller's requests, and cannot name a tenant.
_NEUTRAL_HEADER = re.compile(
    r"(accept|content|if|sec|x-b3|x-datadog)(-.*)?|cache-control|pragma|connection|user-agent|priority"
    r"|x-(request|correlation|trace|span|amzn-trace|amz-cf)-id|request-id|x-cloud-trace-context|b3"
    r"|traceparent|tracestate|sentry-trace|cf-ray|x-request-start|x-envoy-expected-rq-timeout-ms"
    r"|x-forwarded-for|x-real-ip|cf-connecting-ip"
)


class QueryCache(Feature):
    """Caches the responses of list and read requests, separately for each caller.

    With `shared`, callers who have the same scope and the same readable fields share cached responses,
    unless the app's session could show them different rows.
    """

    _applies_once = True

    def __init__(
        self,
        store: Store | None = None,
        *,
        ttl: float = 60,
        shared: bool = False,
        vary: Callable[[Context], Any] | None = None,
    ) -> None:
        self._store = MemoryStore() if store is None else checked_store("QueryCache", store)
        self._ttl = checked_seconds("QueryCache", ttl)
        self._shared = shared
        self._vary = None if vary is None else require_sync_function("QueryCache: vary=", vary)

    def _install(self, registration: Registration) -> None:
        registration.host.close_at_stop(self._store)
        registration.host.add_commit_listener(self._invalidate_written)
        registration.extensions.stages += [
            FeatureStage(StagePosition.CACHE_LOOKUP, self._look_up, for_operations(*READING)),
            FeatureStage(StagePosition.RESPONDED, self._store_response, for_operations(*READING)),
        ]

    async def invalidate(self, *models: type[Any]) -> None:
        """Invalidate the cached responses that read one of these models, or all of them if none is given."""
        await self._new_generations([model.__table__.name for model in models] or [_ANY_TABLE])

    async def _look_up(self, ctx: OperationContext) -> None:
        """Respond from the cache. On a miss, leave the cache key in `ctx.notes` for `_store_response`."""
        if any(level.is_one_off for level in ctx.query.levels()):
            return
        visibility = await visibility_for_db(ctx)
        reached = [(ctx.resource.model, AccessPath.DIRECT), *reached_in_all(ctx.query)]
        tables = {_ANY_TABLE, *_unscoped_tables(ctx)}
        scopes = [_scope_parts(visibility, model, path, tables) for model, path in reached]
        caller = self._caller_parts(ctx)
        # If the store is unavailable, the read goes to the database.
        with suppress(StoreUnavailable):
            generations = await self._generations(sorted(tables))
            key = digest(generations, _request_parts(ctx), scopes, caller, self._vary and self._vary(ctx))
            ctx.notes[self] = f"cache:{key}"
            (packed,) = await self._store._get([ctx.notes[self]])
            if cached := packed and unpack_response(ctx.catalog, packed):
                del ctx.notes[self]
                ctx.response, notes = cached
                if notes["state"]:
                    ctx.notes[ROW_STATE] = notes["state"]

    def _caller_parts(self, ctx: OperationContext) -> list[Any]:
        """Return the cache key's parts that keep callers apart."""
        unit = ctx.unit
        has_app_session = ctx.shared.session is not None
        # The app's dependency may pick one of several engines.
        database = [repr(unit.bind().engine.url)] if has_app_session else []
        if ctx.catalog.session_reads_request or unit.may_differ_by_caller():
            # The app may choose the tenant by a header that the principal says nothing about.
            headers = [pair for pair in ctx.request.headers.items() if not _NEUTRAL_HEADER.fullmatch(pair[0])]
            return [*database, *principal_parts(ctx.principal), sorted(headers)]
        return database if self._shared else [*database, *principal_parts(ctx.principal)]

    async def _store_response(self, ctx: OperationContext) -> None:
        """Store a 200 response after a cache miss."""
        if self in ctx.notes and ctx.response is not None and ctx.response.status_code == 200:
            with suppress(StoreUnavailable):
                if packed := pack_response(ctx.catalog, ctx.response, state=ctx.notes.get(ROW_STATE)):
                    await self._store._put([ctx.notes[self]], packed, self._ttl)

    async def _generations(self, tables: list[str]) -> list[bytes]:
        """Return each table's current generation, and create those that do not exist yet."""
        keys = [f"generation:{table}" for table in tables]
        generations = []
        for key, current in zip(keys, await self._store._get(keys), strict=True):
            new = os.urandom(12)
            generations.append(
                current or await self._store._compare_and_swap(key, None, new, _GENERATION_SECONDS) or new
            )
        return generations

    async def _invalidate_written(self, catalog: Catalog, written: dict[ModelSpec | None, bool]) -> None:
        """Invalidate the tables that a commit wrote to, and those that its deletes may have cascaded to."""
        tables = {_ANY_TABLE if model is None else model.table.description for model in written}
        erased = [
            table for model, lost_rows in written.items() if model and lost_rows for table in model.tables
        ]
        await self._new_generations(tables | {table.description for table in _with_referring_tables(erased)})

    async def _new_generations(self, tables: Iterable[str]) -> None:
        keys = [f"generation:{table}" for table in tables]
        await self._store._put(keys, os.urandom(12), _GENERATION_SECONDS)


def _with_referring_tables(tables: list[Any]) -> list[Any]:
    """Return these tables, and all that a delete in them can reach through foreign keys."""
    reached = list(tables)
    for table in reached:
        reached += [
            other
            for other in table.metadata.tables.values()
            if other not in reached and any(key.references(table) for key in other.foreign_keys)
        ]
    return reached


def _request_parts(ctx: OperationContext) -> list[Any]:
    """Return the cache key's parts for the request, and for its query as hooks have left it."""
    query = ctx.query
    request = ctx.request
    levels = [
        (
            level.model.name,
            level.fields and sorted(level.fields),
            [field.name for field in level.expressions],
            sorted(concealed_in(ctx, level.model)),
            [
                (each.model.name, sorted(each.withheld))
                for load in level.loads.values()
                for each in load.levels()
            ],
            [relation.name for relation in level.includes],
            level.subquery and _query_parts(level.subquery),
        )
        for level in query.selection.levels()
    ]
    search = query.search and [query.search.text, *(field.name for field in query.search.fields)]
    locales = [level.model.locales.chain(ctx.locale_preference) for level in query.selection.levels()]
    address = [
        subrequest_options(request) is None,
        request.headers.get("host"),
        request.scope["path"],
        request.scope["query_string"],
        repr(ctx.given_key),
        # A ResolveSpec client sends these in place of query parameters.
        repr(ctx.state.get("parameters")) if ctx.is_internal else None,
    ]
    return [address, _query_parts(query), levels, search, locales, query.count, query.with_deleted]


def _query_parts(query: Query) -> list[Any]:
    """Return the cache key's parts for a query's filters, sort order and page."""
    filters = [[_condition_parts(part) for part in walk(group)] for group in query.filters]
    order = [(str(term.path), term.descending) for term in query.sort]
    return [filters, order, query.limit, query.page, query.skip, repr(query.cursor), repr(query.locate)]


def _condition_parts(condition: Condition) -> list[Any]:
    """Return the cache key's parts for a condition, without those of its members."""
    if isinstance(condition, Filter):
        value = str(condition.value) if isinstance(condition.value, FieldPath) else repr(condition.value)
        return [str(condition.path), condition.operator, condition.is_strict, value]
    if isinstance(condition, Junction):
        return [condition.is_or, len(condition.members)]
    return [condition.relation.name if isinstance(condition, Related) else condition.or_unknown]


def _scope_parts(visibility: Visibility, model: ModelSpec, path: AccessPath, tables: set[str]) -> list[Any]:
    """Return the cache key's parts for a model's scope, and add the tables that it reads to `tables`."""
    scope = visibility.scope(model, path)
    tables.add(model.table.description)
    parts: list[Any] = [sorted((field.name, repr(value)) for field, value in scope.equal.items())]
    for parent in scope.parents:
        if parent.target:
            parts.append(_scope_parts(visibility, parent.target, path, tables))
    if scope.condition is not None:
        compiled = scope.condition.compile()
        parts += [str(compiled), repr(compiled.params)]
        tables.update(_tables_in(scope.condition))
    return parts


def _unscoped_tables(ctx: OperationContext) -> Iterator[str]:
    """Yield the tables that `_scope_parts` misses: link tables, and sources of views and expressions."""
    query = ctx.query
    paths = [path for level in query.levels() for path in level.paths()]
    fields = [field for level in query.selection.levels() for field in level.expressions]
    fields += [path.field for path in paths]
    for sources in (query.model.view and query.model.view.sources, *(field.sources for field in fields)):
        if sources:
            yield from sources.tables
    for relation in (*query.selection.relations(), *(step for path in paths for step in path.relations)):
        if relation.link_table is not None:
            yield relation.link_table.description


def _tables_in(element: Any) -> Iterator[str]:
    for node in visitors.iterate(element):
        table = node.table if isinstance(node, ColumnClause) else node
        if isinstance(table, TableClause):
            yield table.name
