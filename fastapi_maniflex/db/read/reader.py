"""Reads a page or a row. No ORM object is made."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from sqlalchemy import BigInteger, Select, bindparam, func, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.includes import IncludeLoader
from fastapi_maniflex.db.read.key_lists import in_key_batch, key_batches
from fastapi_maniflex.db.sql.columns import fetched_columns, fetched_fields, reached_at
from fastapi_maniflex.db.sql.ordering import (
    adjacent_cursors,
    cursor_parameters,
    cursor_shape,
    keyset_conditions,
    order_terms,
    sort_keys,
)
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility
from fastapi_maniflex.db.sql.scoped_ctes import with_view
from fastapi_maniflex.db.sql.where import (
    Criteria,
    filter_shape,
    key_conditions,
    key_parameters,
    query_conditions,
    query_parameters,
    scope_shape,
)
from fastapi_maniflex.errors import ApiError, invalid_query, not_found
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.rows import Row, restore_types
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.query.cursors import total_order
from fastapi_maniflex.query.query import Cursor, Query, Selection


@dataclass(slots=True)
class ResultPage:
    rows: list[Row]
    total: int | None
    has_more: bool = False
    truncated: list[str] = field(default_factory=list)
    before: Cursor | None = None
    after: Cursor | None = None


@dataclass(slots=True)
class Reader:
    db: Executor
    visibility: Visibility
    limits: Limits

    def page(self, query: Query, criteria: Criteria | None = None) -> ResultPage:
        if query.cursor is not None and query.cursor.key is not None:
            query = replace(query, cursor=Cursor(self._place(query, query.cursor.key), query.cursor.backward))
        page, count = self._statements(query, criteria)
        parameters = query_parameters(query, self.visibility, self.db.dialect)
        offset = query.skip + (query.page - 1) * query.limit
        if query.cursor is not None:
            found = self._page_at(query, query.cursor, page, dict(parameters))
            found.total = self.db.fetch(count, parameters)[0][0] if query.count else None
            return found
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

    def _page_at(
        self, query: Query, cursor: Cursor, page: Select[Any], parameters: dict[str, Any]
    ) -> ResultPage:
        parameters |= cursor_parameters(cursor, self.db.dialect)
        fetched = self.db.fetch(page, {**parameters, "limit": query.limit + 1, "offset": 0})
        records, width = fetched[: query.limit], len(total_order(query.model, query.sort))
        found = self._found(query.selection, records[::-1] if cursor.backward else records, None)
        places = [tuple(record[-width:]) for record in records]
        found.before, found.after = adjacent_cursors(cursor, places, has_more=len(fetched) > query.limit)
        found.has_more = found.after is not None
        return found

    def _place(self, query: Query, key: Key) -> tuple[Any, ...]:
        """Where a row stands in the query's order. It need not match the filters any more."""
        model, visibility, dialect = query.model, self.visibility, self.db.dialect
        scope_shape(query, visibility)
        keys = sort_keys(total_order(model, query.sort), visibility, dialect)
        conditions = visibility.conditions(model, AccessPath.DIRECT, with_deleted=query.with_deleted)
        row = select(*(dialect.as_sort_value(each.value).label(None) for each in keys)).select_from(model.cls)
        statement = with_view(row.where(*key_conditions(model), *conditions), model, visibility, dialect)
        if not (records := self.db.fetch(statement, {**visibility.parameters, **key_parameters(key)})):
            raise invalid_query(f"the cursor is not the key of a {model.name}; start from the first page")
        return tuple(records[0])

    def stream(self, query: Query, size: int) -> Generator[ResultPage, None, None]:
        """A query's rows from one statement, so many at a time. The query must not ask for a total."""
        page, _ = self._statements(query, None)
        parameters = query_parameters(query, self.visibility, self.db.dialect) | {
            "limit": query.limit,
            "offset": 0,
        }
        with self.db.session.execute(page, parameters, execution_options={"yield_per": size}) as result:
            for records in result.partitions():
                yield self._found(query.selection, records, None)

    def search(self, query: Query) -> list[tuple[Row, float]]:
        """The first rows of a search, each with its score. The query must not ask for a total."""
        page, _ = self._statements(query, None)
        parameters = query_parameters(query, self.visibility, self.db.dialect)
        records = self.db.fetch(page, {**parameters, "limit": query.limit, "offset": 0})
        rows = self._found(query.selection, records, None).rows
        return [(row, record[-1]) for row, record in zip(rows, records, strict=True)]

    def count(self, query: Query, criteria: Criteria | None = None) -> int:
        _, count = self._statements(query, criteria)
        return int(self.db.fetch(count, query_parameters(query, self.visibility, self.db.dialect))[0][0])

    def read_back(self, selection: Selection, written: "WriteResult") -> ResultPage:
        """A row that was just written. It is refused if that has taken it out of the caller's scope."""
        # Write rules and hooks judge the whole row, so `select` narrows only the reply.
        selection = selection if selection.fields is None else replace(selection, fields=None)
        scope = self.visibility.scope(selection.model, AccessPath.DIRECT)
        is_computed = selection.expressions or selection.extras
        if written.columns is None or is_computed or scope.parents or scope.condition is not None:
            return self.row(selection, written.key, just_written=True)
        return self._found(
            selection, [[written.columns[field.name] for field in fetched_fields(selection)]], 1
        )

    def row(self, selection: Selection, key: Key, *, just_written: bool = False) -> ResultPage:
        model, visibility = selection.model, self.visibility
        scopes = visibility.shape([(model, AccessPath.DIRECT), *reached_at(selection)])
        statement = self.db.statements.get(
            ("row", self.db.dialect, model, selection.shape, just_written),
            None if selection.extras else scopes,
            lambda: self._by_key(selection, key_conditions(model), with_deleted=just_written),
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

    def rows(self, selection: Selection, keys: Sequence[Key]) -> ResultPage:
        """Those of some rows that are in scope, deleted or not, in the order of the keys."""
        model, visibility, dialect = selection.model, self.visibility, self.db.dialect
        visibility.shape([(model, AccessPath.DIRECT), *reached_at(selection)])
        key = [field.attribute for field in model.key]
        statement = self._by_key(selection, [in_key_batch(key, dialect)], with_deleted=True)
        statement = statement.add_columns(*(each.label(None) for each in key))
        found = {
            tuple(record[-len(key) :]): record
            for part in key_batches(keys)
            for record in self.db.fetch(statement, {**visibility.parameters, **part})
        }
        return self._found(selection, [found[each] for each in keys if each in found], None)

    def _by_key(self, selection: Selection, matches: list[Any], *, with_deleted: bool) -> Select[Any]:
        model, visibility, dialect = selection.model, self.visibility, self.db.dialect
        conditions = visibility.conditions(model, AccessPath.DIRECT, with_deleted=with_deleted)
        rows = select(*fetched_columns(selection, visibility, dialect)).select_from(model.cls)
        return with_view(rows.where(*matches, *conditions), model, visibility, dialect)

    def _statements(self, query: Query, criteria: Criteria | None) -> tuple[Select[Any], Select[Any]]:
        shape = (
            query.selection.shape,
            filter_shape(query.filters),
            tuple(query.sort),
            query.with_deleted,
            query.count,
            query.search and query.search.fields,
            cursor_shape(query.cursor),
        )
        scopes = scope_shape(query, self.visibility)
        return self.db.statements.get(
            ("page", self.db.dialect, query.model, shape),
            None if criteria or query.is_one_off else scopes,
            lambda: self._build(query, criteria),
        )

    def _build(self, query: Query, criteria: Criteria | None) -> tuple[Select[Any], Select[Any]]:
        model, visibility, dialect = query.model, self.visibility, self.db.dialect
        conditions, match = query_conditions(query, criteria, visibility, dialect)
        count = select(func.count()).select_from(model.cls).where(*conditions)
        page = (
            select(*fetched_columns(query.selection, visibility, dialect))
            .select_from(model.cls)
            .where(*conditions)
        )
        if query.cursor is not None:
            keys = sort_keys(total_order(model, query.sort), visibility, dialect)
            page = (
                page.add_columns(*(dialect.as_sort_value(key.value).label(None) for key in keys))
                .where(*keyset_conditions(keys, query.cursor, dialect))
                .order_by(*(key.term(backward=query.cursor.backward) for key in keys))
            )
        else:
            if match is not None and not query.sort:
                score = match.score.label(None)
                page = match.joined(page, model).add_columns(score).order_by(score.desc())
            own = criteria.order_by if criteria else ()
            page = page.order_by(*own, *order_terms(model, query.sort, visibility, dialect))
            if query.count:
                # The total rides along with the page: one round trip, and one snapshot for both.
                page = page.add_columns(count.correlate(None).scalar_subquery())
        page = page.limit(bindparam("limit", type_=BigInteger())).offset(
            bindparam("offset", type_=BigInteger())
        )
        return with_view(page, model, visibility, dialect), with_view(count, model, visibility, dialect)

    def _found(self, selection: Selection, records: Sequence[Sequence[Any]], total: int | None) -> ResultPage:
        fields = fetched_fields(selection)
        names = [field.name for field in fields]
        found = ResultPage([Row(zip(names, values, strict=False)) for values in records], total)
        if selection.includes:
            loader = IncludeLoader(self.db, self.visibility, self.limits)
            loader.load(selection, found.rows, [1] * len(found.rows))
            found.truncated = loader.truncated
        restore_types(fields, found.rows)
        return found


class WriteResult(NamedTuple):
    key: Key
    # The row as it is now stored, if the write could tell.
    columns: Mapping[str, Any] | None = None
