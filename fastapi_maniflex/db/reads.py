"""Reads a page or a row. No ORM object is made."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import BigInteger, Select, bindparam, func, select

from fastapi_maniflex.db.columns import fetched_fields
from fastapi_maniflex.db.executor import Executor
from fastapi_maniflex.db.includes import IncludeLoader
from fastapi_maniflex.db.ordering import order_terms
from fastapi_maniflex.db.plain_writes import Written
from fastapi_maniflex.db.related import reached_through
from fastapi_maniflex.db.scope import Reach, Visibility
from fastapi_maniflex.db.where import (
    filter_conditions,
    filter_parameters,
    filter_shape,
    key_conditions,
    key_parameters,
)
from fastapi_maniflex.errors import ApiError, not_found
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.rows import Row, restore_types
from fastapi_maniflex.model.selection import Selection
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.query.query import Query


@dataclass(slots=True)
class Found:
    rows: list[Row]
    total: int | None
    has_more: bool = False
    truncated: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Criteria:
    """SQLAlchemy expressions from the app's own code, to go with a `Query`."""

    where: Sequence[Any] = ()
    order_by: Sequence[Any] = ()


@dataclass(slots=True)
class Reader:
    db: Executor
    visibility: Visibility
    limits: Limits

    def page(self, query: Query, criteria: Criteria | None = None) -> Found:
        page, count = self._statements(query, criteria)
        parameters = self._parameters(query)
        offset = (query.page - 1) * query.limit
        if not query.count:
            # One row too many shows that there is another page.
            records = self.db.fetch(page, {**parameters, "limit": query.limit + 1, "offset": offset})
            found = self._found(query.selection, records[: query.limit], None)
            found.has_more = len(records) > query.limit
            return found
        records = self.db.fetch(page, {**parameters, "limit": query.limit, "offset": offset})
        total = records[0][-1] if records else 0
        if offset and not records:
            total = self.db.fetch(count, parameters)[0][0]
        return self._found(query.selection, records, total)

    def count(self, query: Query, criteria: Criteria | None = None) -> int:
        _, count = self._statements(query, criteria)
        return int(self.db.fetch(count, self._parameters(query))[0][0])

    def written(self, selection: Selection, written: Written) -> Found:
        """A row that was just written. It is refused if that has taken it out of the caller's scope."""
        scope = self.visibility.scope(selection.model, Reach.DIRECT)
        if written.columns is None or scope.parents or scope.condition is not None:
            return self.row(selection, written.key, just_written=True)
        return self._found(
            selection, [[written.columns[field.name] for field in fetched_fields(selection)]], 1
        )

    def row(self, selection: Selection, key: Key, *, just_written: bool = False) -> Found:
        model, visibility = selection.model, self.visibility

        def build() -> Select[Any]:
            conditions = visibility.conditions(model, Reach.DIRECT, with_deleted=just_written)
            return _columns(selection).where(*key_conditions(model), *conditions)

        statement = self.db.statements.get(
            ("row", model, selection.shape, just_written), visibility.shape([(model, Reach.DIRECT)]), build
        )
        parameters = {**visibility.parameters, **key_parameters(key)}
        # The session's own loader criteria say what to list, not whether a write took place.
        records = (self.db.run if just_written else self.db.fetch)(statement, parameters)
        if not records and just_written:
            raise ApiError(
                403, "FORBIDDEN", f"this would put the {model.name} outside the rows that you may access"
            )
        if not records:
            raise not_found(model.name)
        return self._found(selection, records, 1)

    def _parameters(self, query: Query) -> dict[str, Any]:
        return {**self.visibility.parameters, **filter_parameters(query.filters, self.db.dialect)}

    def _statements(self, query: Query, criteria: Criteria | None) -> tuple[Select[Any], Select[Any]]:
        model, visibility, dialect = query.model, self.visibility, self.db.dialect

        def build() -> tuple[Select[Any], Select[Any]]:
            extra = criteria or Criteria()
            conditions = [
                *visibility.conditions(model, Reach.DIRECT, with_deleted=query.with_deleted),
                *filter_conditions(query.filters, visibility, dialect),
                *extra.where,
            ]
            count = select(func.count()).select_from(model.cls).where(*conditions)
            # The total rides along with the page: one round trip, and one snapshot for both.
            total = [count.correlate(None).scalar_subquery()] if query.count else []
            page = (
                _columns(query.selection)
                .add_columns(*total)
                .where(*conditions)
                .order_by(*extra.order_by, *order_terms(model, query.sort, visibility, dialect))
                .limit(bindparam("limit", type_=BigInteger()))
                .offset(bindparam("offset", type_=BigInteger()))
            )
            return page, count

        relations = [relation for path in query.paths() for relation in path.relations]
        scopes = visibility.shape([(model, Reach.DIRECT), *reached_through(relations)])
        shape = (query.selection.shape, filter_shape(query.filters), tuple(query.sort), query.with_deleted)
        return self.db.statements.get(
            ("page", dialect, model, shape, query.count), None if criteria else scopes, build
        )

    def _found(self, selection: Selection, records: Sequence[Sequence[Any]], total: int | None) -> Found:
        fields = fetched_fields(selection)
        names = [field.name for field in fields]
        found = Found([Row(zip(names, values, strict=False)) for values in records], total)
        if selection.includes:
            loader = IncludeLoader(self.db, self.visibility, self.limits)
            loader.load(selection, found.rows, [1] * len(found.rows))
            found.truncated = loader.truncated
        restore_types(fields, found.rows)
        return found


def _columns(selection: Selection) -> Select[Any]:
    return select(*(field.attribute for field in fetched_fields(selection)))
