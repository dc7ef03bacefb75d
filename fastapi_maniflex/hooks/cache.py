"""Keeps the replies of reads until something that they read is written.

Each table has a generation, which is part of the key and changes after every commit that writes it.
So a reply that was being made during a write is stored under a key that nobody asks for again.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from sqlalchemy import ColumnClause, TableClause
from sqlalchemy.sql import visitors
from sqlmodel import SQLModel

from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility
from fastapi_maniflex.feature_support.callers import all_of, digest
from fastapi_maniflex.feature_support.field_features import plain_function
from fastapi_maniflex.feature_support.stored_responses import ROW_STATE, pack, unpack
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import READING
from fastapi_maniflex.pipeline.http.form_data import subrequest_options
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.pipeline.state.extensions import FeatureStage, StagePosition, for_operations
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import visibility_for_db
from fastapi_maniflex.query.query import Query
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature
from fastapi_maniflex.stores.base import Store, StoreUnavailable, checked_seconds, checked_store
from fastapi_maniflex.stores.memory import MemoryStore

_ANY_TABLE = "*"
_GENERATION_SECONDS = 7 * 86_400


class QueryCache(Feature):
    """Caches lists and reads for each caller, or with `shared` for all who have the same scope and fields."""

    _applies_once = True

    def __init__(
        self,
        store: Store | None = None,
        *,
        ttl: float = 60,
        shared: bool = False,
        vary: Callable[[OperationContext], Any] | None = None,
    ) -> None:
        self._store = MemoryStore() if store is None else checked_store("QueryCache", store)
        self._ttl, self._shared = checked_seconds("QueryCache", ttl), shared
        self._vary = None if vary is None else plain_function("QueryCache: vary=", vary)

    def _install(self, registration: Registration) -> None:
        registration.host.close_at_stop(self._store)
        registration.host.add_commit_listener(self._forget_written)
        registration.extensions.stages += [
            FeatureStage(StagePosition.CACHE_LOOKUP, self._look_up, for_operations(*READING)),
            FeatureStage(StagePosition.RESPONDED, self._keep, for_operations(*READING)),
        ]

    async def invalidate(self, *models: type[SQLModel]) -> None:
        """Forget every reply that read one of these models, or with none, every reply."""
        await self._renew([model.__table__.name for model in models] or [_ANY_TABLE])  # type: ignore[attr-defined]

    async def _look_up(self, ctx: OperationContext) -> None:
        if ctx.query.is_one_off:
            return
        visibility = await visibility_for_db(ctx)
        reached = [(ctx.resource.model, AccessPath.DIRECT), *reached_in_all(ctx.query)]
        tables = {_ANY_TABLE, *_unscoped_reads(ctx)}
        scopes = [_scope(visibility, model, reach, tables) for model, reach in reached]
        caller = [] if self._shared else all_of(ctx.principal)
        # Without its store, a read goes to the database.
        with suppress(StoreUnavailable):
            generations = await self._generations(sorted(tables))
            key = ctx.notes[self] = "cache:" + digest(
                generations, _asked(ctx), scopes, caller, self._vary and self._vary(ctx)
            )
            (found,) = await self._store._get([key])
            if kept := found and unpack(ctx.catalog, found):
                del ctx.notes[self]
                ctx.response, notes = kept
                ctx.notes.update({ROW_STATE: notes["state"]} if notes["state"] else {})

    async def _keep(self, ctx: OperationContext) -> None:
        if self in ctx.notes and ctx.response is not None and ctx.response.status_code == 200:
            with suppress(StoreUnavailable):
                if packed := pack(ctx.catalog, ctx.response, state=ctx.notes.get(ROW_STATE)):
                    await self._store._put([ctx.notes[self]], packed, self._ttl)

    async def _generations(self, tables: list[str]) -> list[bytes]:
        keys = [f"generation:{table}" for table in tables]
        generations = []
        for key, found in zip(keys, await self._store._get(keys), strict=True):
            new = os.urandom(12)
            generations.append(
                found or await self._store._compare_and_swap(key, None, new, _GENERATION_SECONDS) or new
            )
        return generations

    async def _forget_written(self, catalog: Catalog, written: dict[ModelSpec | None, bool]) -> None:
        tables = {_ANY_TABLE if model is None else model.mapper.local_table.description for model in written}
        erased = [model.mapper.local_table for model, lost_rows in written.items() if model and lost_rows]
        await self._renew(tables | {table.description for table in _referring_to(erased)})

    async def _renew(self, tables: Iterable[str]) -> None:
        await self._store._put(
            [f"generation:{table}" for table in tables], os.urandom(12), _GENERATION_SECONDS
        )


def _referring_to(tables: list[Any]) -> list[Any]:
    """These tables and all that a deletion in them can reach."""
    found = list(tables)
    for table in found:
        found += [
            each
            for each in table.metadata.tables.values()
            if each not in found and any(key.references(table) for key in each.foreign_keys)
        ]
    return found


def _asked(ctx: OperationContext) -> list[Any]:
    """The request, and what hooks have made of its query."""
    query, request = ctx.query, ctx.request
    levels = [
        (
            level.model.name,
            level.fields and sorted(level.fields),
            [each.name for each in level.expressions],
            sorted(concealed_in(ctx, level.model)),
            [each.name for each in level.includes],
            level.subquery and _chosen(level.subquery),
        )
        for level in query.selection.levels()
    ]
    searched = query.search and [query.search.text, *(field.name for field in query.search.fields)]
    locales = [level.model.locales.chain(ctx.locale_preference) for level in query.selection.levels()]
    place = [
        subrequest_options(request) is None,
        request.headers.get("host"),
        request.scope["path"],
        request.scope["query_string"],
        repr(ctx.given_key),
    ]
    return [place, _chosen(query), levels, searched, locales, query.count, query.with_deleted]


def _chosen(query: Query) -> list[Any]:
    filters = [
        [(str(each.path), each.operator, each.is_strict, repr(each.value)) for each in group]
        for group in query.filters
    ]
    order = [(str(term.path), term.descending) for term in query.sort]
    return [filters, order, query.limit, query.page, query.skip, repr(query.cursor)]


def _scope(visibility: Visibility, model: ModelSpec, reach: AccessPath, tables: set[str]) -> list[Any]:
    """A scope's values. It adds the tables that the scope reads to `tables`."""
    scope = visibility.scope(model, reach)
    tables.add(model.mapper.local_table.description)
    parts: list[Any] = [sorted((field.name, repr(value)) for field, value in scope.equal.items())]
    parts += [_scope(visibility, each.target, reach, tables) for each in scope.parents if each.target]
    if scope.condition is not None:
        compiled = scope.condition.compile()
        parts += [str(compiled), repr(compiled.params)]
        tables.update(_tables_in(scope.condition))
    return parts


def _unscoped_reads(ctx: OperationContext) -> Iterator[str]:
    """The tables that are read with no scope of theirs to name them."""
    query = ctx.query
    paths = [path for level in query.levels() for path in level.paths()]
    fields = [
        *(each for level in query.selection.levels() for each in level.expressions),
        *(path.field for path in paths),
    ]
    for sources in (query.model.view and query.model.view.sources, *(field.sources for field in fields)):
        yield from sources.tables if sources else ()
    for relation in (
        *query.selection.relations(),
        *(step for path in paths for step in path.relations),
    ):
        yield from [] if relation.link_table is None else [relation.link_table.description]


def _tables_in(element: Any) -> Iterator[str]:
    for each in visitors.iterate(element):
        table = each.table if isinstance(each, ColumnClause) else each
        if isinstance(table, TableClause):
            yield table.name
