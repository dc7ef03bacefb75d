"""Loads related rows: one statement for each included relation, however many parents there are."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sqlalchemy import BigInteger, Select, bindparam, func, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.budget import ByteBudget
from fastapi_maniflex.db.read.key_lists import MAX_VALUES
from fastapi_maniflex.db.sql.columns import fetched_columns, fetched_fields, reached_by_query
from fastapi_maniflex.db.sql.ordering import order_terms, sort_keys, with_joins, with_tiebreakers
from fastapi_maniflex.db.sql.related import reached_by_relations, related_rows, row_counts
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.db.sql.sizes import measured
from fastapi_maniflex.db.sql.where import filter_conditions, filter_parameters, filter_shape
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.rows import Row, restore_types
from fastapi_maniflex.model.spec import COUNTS_KEY, LOADED_KEY, RESTRICTED_KEY, FieldSpec, Key, Relation
from fastapi_maniflex.query.query import Query, Selection

logger = logging.getLogger("fastapi_maniflex")


class _TooManyRows(ApiError):
    def __init__(self, limit: int) -> None:
        problem = f"the response would include more than {limit} related rows"
        super().__init__(400, "INVALID_QUERY", f"{problem}; ask for a smaller page or fewer includes")


class IncludeLoader:
    """Loads the includes of one response, within the limits on related rows."""

    def __init__(
        self, db: Executor, visibility: Visibility, limits: Limits, byte_budget: ByteBudget | None
    ) -> None:
        self._db = db
        self._visibility = visibility
        self._limits = limits
        self._budget = limits.included_rows
        self._byte_budget = byte_budget
        self._run = db.fetch if byte_budget is None else partial(byte_budget.fetch, db)
        # The include paths on which some parent had more related rows than the limit allows.
        self.truncated: list[str] = []

    def load(
        self, selection: Selection, rows: Sequence[Row], copies: Sequence[int], prefix: str = ""
    ) -> None:
        """Attach the included relations to fetched rows, at every depth.

        `copies` says how many times each row appears in the response.
        """
        if selection.loads or selection.restricted:
            self._load_for_computed_fields(selection, rows)
        for relation in selection.counts:
            self._count(relation, rows)
        for relation, nested in selection.includes.items():
            path = prefix + relation.public_name
            keys = _parent_keys(relation, rows)
            parent_counts: Counter[Key] = Counter()
            for key, count in zip(keys, copies, strict=True):
                if None not in key:
                    parent_counts[key] += count
            groups = self._fetch(relation, nested, list(parent_counts), path)

            children = [child for group in groups.values() for child in group]
            child_copies = [parent_counts[key] for key, group in groups.items() for _ in group]
            # Shared rows are fetched once but written out for every parent, so count those.
            self._spend(sum(child_copies))
            self.load(nested, children, child_copies, f"{path}.")
            restore_types(fetched_fields(nested), children)
            for name in nested.withheld:
                for child in children:
                    child.pop(name, None)
            for row, key in zip(rows, keys, strict=True):
                group = groups.get(key, [])
                row[relation.name] = group if relation.to_many else next(iter(group), None)

    def _load_for_computed_fields(self, selection: Selection, rows: Sequence[Row]) -> None:
        """Load whole relations, apart from any that the client includes, since it may narrow those.

        If they have too many rows, nothing is loaded. A value computed from some of them would be wrong.
        """
        limits = replace(self._limits, included_per_parent=self._limits.included_rows + 1)
        loader = IncludeLoader(self._db, self._visibility, limits, self._byte_budget)
        copies = [Row(row) for row in rows]
        try:
            loader.load(Selection(selection.model, includes=selection.loads), copies, [1] * len(rows))
        except _TooManyRows:
            logger.error(
                "The computed fields of %s need more related rows than Limits.included_rows allows",
                selection.model.name,
            )
            return
        for row, copy in zip(rows, copies, strict=True):
            row[LOADED_KEY] = {relation.name: copy[relation.name] for relation in selection.loads}
            row[RESTRICTED_KEY] = selection.restricted

    def _count(self, relation: Relation, rows: Sequence[Row]) -> None:
        """Note in each row how many visible rows a relation has."""
        db = self._db
        statement = db.statements.get(
            ("counts", db.dialect, relation),
            self._visibility.shape(reached_by_relations([relation])),
            partial(row_counts, relation, self._visibility, db.dialect, of_some=True),
        )
        keys = _parent_keys(relation, rows)
        counts = {}
        for _, parameters in _parent_batches(relation, [key for key in set(keys) if None not in key]):
            for record in db.fetch(statement, {**self._visibility.parameters, **parameters}):
                counts[tuple(record[:-1])] = record[-1]
        for row, key in zip(rows, keys, strict=True):
            row.setdefault(COUNTS_KEY, {})[relation.name] = counts.get(key, 0)

    def _spend(self, count: int) -> None:
        """Count rows against `Limits.included_rows`, and raise if that exceeds it."""
        self._budget -= count
        if self._budget < 0:
            raise _TooManyRows(self._limits.included_rows)

    def _fetch(
        self, relation: Relation, nested: Selection, keys: list[Key], path: str
    ) -> dict[Key, list[Row]]:
        """Fetch the related rows of the parents with these keys, and group them by parent key."""
        db = self._db
        max_per_parent = self._limits.included_per_parent
        query = nested.subquery or Query(nested, max_per_parent)
        shape = (nested.shape, filter_shape(query.filters), tuple(query.sort), self._byte_budget is None)
        scopes = self._visibility.shape([*reached_by_relations([relation]), *reached_by_query(query)])
        link_key = _link_key(relation, nested)
        statement = db.statements.get(
            ("include", db.dialect, relation, shape, link_key),
            None if query.is_one_off else scopes,
            partial(self._statement, relation, nested, query),
        )
        names = [field.name for field in (*fetched_fields(nested), *link_key)]
        limit = min(query.limit, max_per_parent) if relation.to_many else 1
        common = {**self._visibility.parameters, **filter_parameters(query.filters, db.dialect)}
        common |= {"skip": query.skip, "rank": query.skip + limit + 1}
        groups: dict[Key, list[Row]] = {key: [] for key in keys}
        for batch, parameters in _parent_batches(relation, keys):
            # One spare row for each parent shows whether it has more.
            max_rows = self._budget + len(batch) + 1
            records = self._run(statement, {**common, **parameters, "rows": max_rows})
            if len(records) == max_rows:
                self._spend(max_rows)
            # A composite key is matched column by column, which can bring rows of other parents.
            batch_keys = set(batch)
            for record in records:
                if (key := tuple(record[len(names) :])) in batch_keys:
                    groups[key].append(Row(zip(names, record, strict=False)))
        if relation.to_many and any(len(group) > max_per_parent for group in groups.values()):
            self.truncated.append(path)
        return {key: group[:limit] for key, group in groups.items()}

    def _statement(self, relation: Relation, nested: Selection, query: Query) -> Select[Any]:
        """Build the SELECT for one relation. Each record ends with the key of its parent."""
        dialect = self._db.dialect
        related = related_rows(relation, self._visibility)
        remote = related.remote
        rows = related.rows.where(*filter_conditions(query.filters, self._visibility, dialect))
        rows = rows.where(*related.of_parents(dialect))
        link_key = [related.links.corresponding_column(field.column) for field in _link_key(relation, nested)]
        columns = [*fetched_columns(nested, self._visibility, dialect), *link_key, *remote]
        rows = rows.add_columns(*(column.label(f"column_{n}") for n, column in enumerate(columns)))
        if relation.to_many:
            # Number each parent's rows, so that the offset and the limit apply to each parent separately.
            sort = with_tiebreakers(relation.target, query.sort)
            keys = sort_keys(sort, self._visibility, dialect, related.links)
            rows = with_joins(rows, relation.target, keys)
            order = [*(() if query.sort else related.order), *order_terms(keys, dialect), *link_key]
            row_number = func.row_number().over(partition_by=remote, order_by=order).label("rank")
            *values, rank = rows.add_columns(row_number).subquery().c
            rows = (
                select(*values)
                .where(
                    rank > bindparam("skip", type_=BigInteger()),
                    rank <= bindparam("rank", type_=BigInteger()),
                )
                .order_by(rank)
            )
        rows = rows.limit(bindparam("rows"))
        return rows if self._byte_budget is None else measured(rows)


def _parent_keys(relation: Relation, rows: Sequence[Row]) -> list[Key]:
    return [tuple(row[field.name] for field in relation.local) for row in rows]


def _parent_batches(relation: Relation, keys: list[Key]) -> Iterator[tuple[list[Key], dict[str, Any]]]:
    """Split parent keys into batches that fit in one statement. Yield each with its parameters."""
    size = MAX_VALUES // len(relation.local)
    for start in range(0, len(keys), size):
        batch = keys[start : start + size]
        columns = zip(*batch, strict=True)
        yield batch, {f"parents_{n}": list(set(values)) for n, values in enumerate(columns)}


def _link_key(relation: Relation, nested: Selection) -> tuple[FieldSpec, ...]:
    """Return the fields that hold each related row's link key, if the links are included too."""
    to_link = relation.to_link
    return to_link.local if to_link is not None and to_link in nested.includes else ()
