"""Reads pages of rows and single rows, without creating ORM objects.

`ResultPage` is what a read returns. `WriteResult` is what a write returns, for `Reader.read_back` to read.
"""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from sqlalchemy import BigInteger, Select, and_, bindparam, func, select

from fastapi_maniflex.db.connection.executor import Executor, Records
from fastapi_maniflex.db.read.budget import ByteBudget
from fastapi_maniflex.db.read.estimates import estimated_rows
from fastapi_maniflex.db.read.includes import IncludeLoader
from fastapi_maniflex.db.read.key_lists import in_key_batch, key_batches
from fastapi_maniflex.db.read.preparation import prepare_query
from fastapi_maniflex.db.sql.columns import fetched_columns, fetched_fields, reached_by_selection
from fastapi_maniflex.db.sql.lenient import lenient_driver, with_lenient_columns
from fastapi_maniflex.db.sql.ordering import (
    adjacent_cursors,
    cursor_parameters,
    cursor_shape,
    keyset_conditions,
    order_terms,
    sort_keys,
    with_joins,
    with_tiebreakers,
)
from fastapi_maniflex.db.sql.scope import AccessPath, Visibility
from fastapi_maniflex.db.sql.scoped_ctes import with_view
from fastapi_maniflex.db.sql.sizes import measured, row_bytes
from fastapi_maniflex.db.sql.where import (
    Criteria,
    filter_shape,
    key_conditions,
    key_parameters,
    query_conditions,
    query_parameters,
)
from fastapi_maniflex.errors import ApiError, invalid_query, not_found
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.rows import Row, restore_types
from fastapi_maniflex.model.spec import Key, ModelSpec
from fastapi_maniflex.query.cursors import total_order
from fastapi_maniflex.query.query import Cursor, Query, Selection


@dataclass(slots=True)
class ResultPage:
    """The rows that a read returned, with their pagination details."""

    rows: list[Row]
    # The number of matching rows on all pages, or None if they were not counted.
    total: int | None
    # Whether another page follows. It is set only for a cursor, or if there is no total.
    has_more: bool = False
    # The include paths on which some parent had more related rows than the limit allows.
    truncated: list[str] = field(default_factory=list)
    # The cursors of the previous and next pages.
    before: Cursor | None = None
    after: Cursor | None = None
    # Roughly the size of the rows as JSON, with a shared row counted once.
    size: int = 0
    # Whether `total` is the planner's estimate.
    is_estimated: bool = False
    # For `Query.locate`, the row's position among the matching rows, counted from 1.
    row_number: int | None = None


class WriteResult(NamedTuple):
    """The primary key of a row that was just written, and its columns if they are known."""

    key: Key
    # The row as it is now stored, or None if it must be read again.
    columns: Mapping[str, Any] | None = None


@dataclass(slots=True)
class Reader:
    """Runs reads on one connection, within one caller's scopes."""

    db: Executor
    visibility: Visibility
    limits: Limits
    # Whether `Limits.response_bytes` applies to all that this reader fetches. Rows for app code are exempt.
    is_for_response: bool = True
    _budget: ByteBudget = field(init=False)

    def __post_init__(self) -> None:
        self._budget = ByteBudget(self.limits.response_bytes)

    def page(self, query: Query, criteria: Criteria | None = None) -> ResultPage:
        """Return one page of a query's rows, by cursor or by page number."""
        if query.locate is not None:
            return self._located(query, query.locate)
        if query.may_estimate and query.count and (estimated := self._estimated_page(query, criteria)):
            return estimated
        if query.cursor is not None and query.cursor.key is not None:
            position = self._position_of(query, query.cursor.key)
            query = replace(query, cursor=Cursor(position, query.cursor.backward))
        page, count = self._statements(query, criteria)
        parameters = self._parameters(query)
        if query.cursor is not None:
            result = self._page_at(query, query.cursor, page, parameters)
            result.total = self.db.fetch(count, parameters)[0][0] if query.count else None
            return result
        offset = query.offset
        if not query.count:
            # Fetching one extra row shows whether there is another page.
            records = self._fetch(page, {**parameters, "limit": query.limit + 1, "offset": offset})
            result = self._to_page(query.selection, records[: query.limit])
            result.has_more = len(records) > query.limit
            return result
        records = self._fetch(page, {**parameters, "limit": query.limit, "offset": offset})
        total = records[0][-1] if records else 0
        if offset and not records:
            # A page past the end has no row to carry the total.
            total = self.db.fetch(count, parameters)[0][0]
        return self._to_page(query.selection, records, total)

    def stream(self, query: Query, size: int) -> Generator[ResultPage, None, None]:
        """Yield a query's rows from one statement, `size` at a time. The query must not ask for a total.

        The byte limit applies to each page's includes. Use `largest_row` to choose a `size` that fits it.
        """
        page, _ = replace(self, is_for_response=False)._statements(query, None)
        parameters = self._parameters(query) | {"limit": query.limit, "offset": 0}
        if not self.db.dialect.has_cursors:
            for offset in range(0, query.limit, size):
                bounds = {"limit": min(size, query.limit - offset), "offset": offset}
                if not (records := self.db.fetch(page, parameters | bounds)):
                    break
                yield replace(self)._to_page(query.selection, records)
            return
        # A stream cannot start again once it has met a value that Python cannot hold.
        page = with_lenient_columns(page).execution_options(yield_per=size)
        with lenient_driver(self.db.connection), self.db.session.execute(page, parameters) as result:
            for part in result.partitions():
                yield replace(self)._to_page(query.selection, part)

    def matches_more_than(self, query: Query, count: int) -> bool:
        """Return whether a query matches more than `count` rows. Unlike `count`, this stops early."""
        model = query.model
        prepare_query(self.db, query, self.visibility)
        conditions, _ = query_conditions(query, None, self.visibility, self.db.dialect)
        row = select(model.key[0].attribute).select_from(model.cls).where(*conditions).limit(1).offset(count)
        statement = with_view(row, model, self.visibility, self.db.dialect)
        return bool(self.db.fetch(statement, self._parameters(query)))

    def largest_row(self, query: Query) -> int:
        """Return the bytes in the largest row that a query matches, without its includes."""
        dialect = self.db.dialect
        prepare_query(self.db, query, self.visibility)
        size = row_bytes(fetched_columns(query.selection, self.visibility, dialect), dialect)
        if size is None:
            return 0
        conditions, _ = query_conditions(query, None, self.visibility, dialect)
        largest = select(func.max(size)).select_from(query.model.cls).where(*conditions)
        statement = with_view(largest, query.model, self.visibility, dialect)
        return int(self.db.fetch(statement, self._parameters(query))[0][0] or 0)

    def stored_bytes(self, model: ModelSpec, keys: Sequence[Key]) -> int:
        """Return the bytes in the rows that have these keys, without fetching them.

        This ignores the scope, so the number must never reach a client.
        """
        size = row_bytes([field.attribute for field in model.fields.values()], self.db.dialect)
        if size is None:
            return 0
        has_key = in_key_batch([field.attribute for field in model.key], self.db.dialect)
        statement = select(func.sum(size)).where(has_key)
        return sum(int(self.db.fetch(statement, part)[0][0] or 0) for part in key_batches(keys))

    def search(self, query: Query) -> list[tuple[Row, float]]:
        """Return the best matches of a search, each with its score. The query must not ask for a total."""
        page, _ = self._statements(query, None)
        records = self._fetch(page, self._parameters(query) | {"limit": query.limit, "offset": 0})
        rows = self._to_page(query.selection, records).rows
        return [(row, record[-1]) for row, record in zip(rows, records, strict=True)]

    def count(self, query: Query, criteria: Criteria | None = None) -> int:
        _, count = self._statements(query, criteria)
        return int(self.db.fetch(count, self._parameters(query))[0][0])

    def row(self, selection: Selection, key: Key, *, just_written: bool = False) -> ResultPage:
        """Return one row by primary key. Raise a 404 if it is not visible, or a 403 if `just_written`."""
        model = selection.model
        scopes = self.visibility.shape([(model, AccessPath.DIRECT), *reached_by_selection(selection)])

        def build() -> Any:
            row = self._by_key(selection, key_conditions(model), with_deleted=just_written)
            # A written row is read whole for the write rules, even if the response shows little of it.
            return row if just_written else self._measured(row, is_one_row=True)

        shape = ("row", self.db.dialect, model, selection.shape, just_written, self.is_for_response)
        statement = self.db.statements.get(shape, None if selection.extras else scopes, build)
        parameters = {**self.visibility.parameters, **key_parameters(key)}
        records = self._fetch(statement, parameters)
        if just_written and not records and not self.db.skips_session:
            # The session's loader criteria may hide a row that was written correctly. Past them, a computed
            # value could show other rows, so those are left empty.
            stored_count = len(fetched_fields(replace(selection, expressions=(), extras=())))
            records = [
                [value if position < stored_count else None for position, value in enumerate(record)]
                for record in self.db.run(statement, parameters)
            ]
        if records:
            return self._to_page(selection, records, total=1)
        if just_written:
            message = f"this would put the {model.name} outside the rows that you may access"
            raise ApiError(403, "FORBIDDEN", message)
        raise not_found(model.name)

    def rows(self, selection: Selection, keys: Sequence[Key]) -> ResultPage:
        """Return the rows with these keys, in the same order, including soft-deleted ones.

        Rows that are missing or out of scope are left out.
        """
        self.visibility.shape([(selection.model, AccessPath.DIRECT), *reached_by_selection(selection)])
        key_columns = [field.attribute for field in selection.model.key]
        statement = self._by_key(selection, [in_key_batch(key_columns, self.db.dialect)], with_deleted=True)
        statement = self._measured(statement.add_columns(*(column.label(None) for column in key_columns)))
        records = {}
        for batch in key_batches(keys):
            for record in self._fetch(statement, {**self.visibility.parameters, **batch}):
                records[tuple(record[-len(key_columns) :])] = record
        return self._to_page(selection, [records[key] for key in keys if key in records])

    def read_back(self, selection: Selection, written: WriteResult) -> ResultPage:
        """Return a row that was just written. Raise a 403 if the write moved it out of the caller's scope."""
        # Write rules and hooks need the whole row, so `select` narrows only the response.
        selection = selection if selection.fields is None else replace(selection, fields=None)
        scope = self.visibility.scope(selection.model, AccessPath.DIRECT)
        is_computed = selection.expressions or selection.extras
        if written.columns is None or is_computed or scope.parents or scope.condition is not None:
            return self.row(selection, written.key, just_written=True)
        record = [written.columns[field.name] for field in fetched_fields(selection)]
        return self._to_page(selection, [record], total=1)

    def _estimated_page(self, query: Query, criteria: Criteria | None) -> ResultPage | None:
        """Return a page with the planner's estimate as its total, or None if the rows should be counted."""
        prepare_query(self.db, query, self.visibility)
        conditions, _ = query_conditions(query, criteria, self.visibility, self.db.dialect)
        rows = select(query.model.key[0].attribute).select_from(query.model.cls).where(*conditions)
        rows = with_view(rows, query.model, self.visibility, self.db.dialect)
        estimate = estimated_rows(self.db, rows, self._parameters(query))
        if estimate is None or estimate < self.limits.exact_count:
            return None
        result = self.page(replace(query, count=False), criteria)
        seen = query.offset + len(result.rows)
        # The last page tells the true total, unless it lies past the end.
        result.is_estimated = result.has_more or bool(query.offset and not result.rows)
        if result.has_more:
            result.total = max(estimate, seen + 1)
        else:
            result.total = min(estimate, seen) if result.is_estimated else seen
        return result

    def _located(self, query: Query, key: Key) -> ResultPage:
        """Return the row with this key, and its position in the query's order. Raise 404 if it has none."""
        model = query.model
        dialect = self.db.dialect
        prepare_query(self.db, query, self.visibility)
        conditions, _ = query_conditions(query, None, self.visibility, dialect)
        keys = sort_keys(with_tiebreakers(model, query.sort), self.visibility, dialect)
        number = func.row_number().over(order_by=order_terms(keys, dialect))
        rows: Any = select(number.label("number"), func.count().over().label("total"))
        rows = rows.add_columns(and_(*key_conditions(model)).label("is_wanted")).select_from(model.cls)
        numbered = with_joins(rows, model, keys).where(*conditions).subquery()
        statement = select(numbered.c.number, numbered.c.total).where(numbered.c.is_wanted)
        statement = with_view(statement, model, self.visibility, dialect)
        if not (records := self.db.fetch(statement, self._parameters(query) | key_parameters(key))):
            raise not_found(model.name)
        result = self.rows(query.selection, [key])
        result.row_number, result.total = records[0]
        return result

    def _page_at(
        self, query: Query, cursor: Cursor, page: Select[Any], parameters: dict[str, Any]
    ) -> ResultPage:
        """Fetch the page at a cursor. Each record ends with its position in the sort order."""
        parameters = parameters | cursor_parameters(cursor, self.db.dialect)
        fetched = self._fetch(page, {**parameters, "limit": query.limit + 1, "offset": 0})
        records = fetched[: query.limit]
        result = self._to_page(query.selection, records[::-1] if cursor.backward else records)
        width = len(total_order(query.model, query.sort))
        positions = [tuple(record[-width:]) for record in records]
        result.before, result.after = adjacent_cursors(cursor, positions, has_more=len(fetched) > query.limit)
        result.has_more = result.after is not None
        return result

    def _position_of(self, query: Query, key: Key) -> tuple[Any, ...]:
        """Return a row's position in the query's sort order, even if it no longer matches the filters."""
        model = query.model
        dialect = self.db.dialect
        prepare_query(self.db, query, self.visibility)
        keys = sort_keys(total_order(model, query.sort), self.visibility, dialect)
        conditions = self.visibility.conditions(model, AccessPath.DIRECT, with_deleted=query.with_deleted)
        row = select(*(dialect.as_sort_value(term.value).label(None) for term in keys)).select_from(model.cls)
        row = with_joins(row, model, keys).where(*key_conditions(model), *conditions)
        statement = with_view(row, model, self.visibility, dialect)
        if not (records := self.db.fetch(statement, {**self.visibility.parameters, **key_parameters(key)})):
            raise invalid_query(f"the cursor is not the key of a {model.name}; start from the first page")
        return tuple(records[0])

    def _measured(self, statement: Select[Any], *, is_one_row: bool = False) -> Select[Any]:
        return measured(statement, is_one_row=is_one_row) if self.is_for_response else statement

    def _fetch(self, statement: Select[Any], parameters: Mapping[str, Any]) -> Records:
        return self._budget.fetch(self.db, statement, parameters)

    def _parameters(self, query: Query) -> dict[str, Any]:
        return query_parameters(query, self.visibility, self.db.dialect)

    def _statements(self, query: Query, criteria: Criteria | None) -> tuple[Select[Any], Select[Any]]:
        """Return a query's page and count statements, from the cache if they can be shared."""
        scopes = prepare_query(self.db, query, self.visibility)
        shape = (
            query.selection.shape,
            filter_shape(query.filters),
            tuple(query.sort),
            query.with_deleted,
            query.count,
            query.search and query.search.shape,
            cursor_shape(query.cursor),
        )
        return self.db.statements.get(
            ("page", self.db.dialect, query.model, shape, self.is_for_response),
            None if criteria or query.is_one_off else scopes,
            lambda: self._build(query, criteria),
        )

    def _build(self, query: Query, criteria: Criteria | None) -> tuple[Select[Any], Select[Any]]:
        """Build a query's page and count statements."""
        model = query.model
        visibility = self.visibility
        dialect = self.db.dialect
        conditions, match = query_conditions(query, criteria, visibility, dialect)
        count = select(func.count()).select_from(model.cls).where(*conditions)
        columns = fetched_columns(query.selection, visibility, dialect)
        page = select(*columns).select_from(model.cls).where(*conditions)
        if query.cursor is not None:
            keys = sort_keys(total_order(model, query.sort), visibility, dialect)
            page = with_joins(page, model, keys)
            page = page.add_columns(*(dialect.as_sort_value(key.value).label(None) for key in keys))
            page = page.where(*keyset_conditions(keys, query.cursor, dialect))
            page = page.order_by(*order_terms(keys, dialect, backward=query.cursor.backward))
        else:
            if match is not None and not query.sort:
                score = match.score.label(None)
                page = match.joined(page, model).add_columns(score).order_by(score.desc())
            app_order = criteria.order_by if criteria else ()
            keys = sort_keys(with_tiebreakers(model, query.sort), visibility, dialect)
            page = with_joins(page, model, keys).order_by(*app_order, *order_terms(keys, dialect))
            if query.count:
                # Fetch the total as a last column, so that it shares the page's round trip and snapshot.
                page = page.add_columns(count.correlate(None).scalar_subquery())
        page = page.limit(bindparam("limit", type_=BigInteger()))
        page = page.offset(bindparam("offset", type_=BigInteger()))
        page = self._measured(with_view(page, model, visibility, dialect))
        return page, with_view(count, model, visibility, dialect)

    def _by_key(self, selection: Selection, matches: list[Any], *, with_deleted: bool) -> Select[Any]:
        """Build the SELECT for the visible rows whose primary key meets the conditions in `matches`."""
        model = selection.model
        conditions = self.visibility.conditions(model, AccessPath.DIRECT, with_deleted=with_deleted)
        rows = select(*fetched_columns(selection, self.visibility, self.db.dialect)).select_from(model.cls)
        return with_view(rows.where(*matches, *conditions), model, self.visibility, self.db.dialect)

    def _to_page(self, selection: Selection, records: Records, total: int | None = None) -> ResultPage:
        """Convert fetched records to rows, and load their includes."""
        fields = fetched_fields(selection)
        names = [field.name for field in fields]
        result = ResultPage([Row(zip(names, values, strict=False)) for values in records], total)
        if selection.reads_relations:
            loader = IncludeLoader(
                self.db, self.visibility, self.limits, self._budget if self.is_for_response else None
            )
            loader.load(selection, result.rows, [1] * len(result.rows))
            result.truncated = loader.truncated
        restore_types(fields, result.rows)
        result.size = self._budget.estimate
        return result
