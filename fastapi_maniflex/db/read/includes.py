"""Loads related rows: one statement for each included relation, however many parents there are."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy import Select, bindparam, func, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.budget import ByteBudget
from fastapi_maniflex.db.read.key_lists import MAX_VALUES
from fastapi_maniflex.db.sql.columns import fetched_columns, fetched_fields, reached_by_query
from fastapi_maniflex.db.sql.ordering import order_terms
from fastapi_maniflex.db.sql.related import reached_by_relations, related_rows
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.db.sql.sizes import measured
from fastapi_maniflex.db.sql.where import filter_conditions, filter_parameters, filter_shape
from fastapi_maniflex.errors import invalid_query
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.rows import Row, restore_types
from fastapi_maniflex.model.spec import Key, Relation
from fastapi_maniflex.query.query import Query, Selection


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
        for relation, nested in selection.includes.items():
            path = prefix + relation.public_name
            keys = [tuple(row[field.name] for field in relation.local) for row in rows]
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
            for row, key in zip(rows, keys, strict=True):
                group = groups.get(key, [])
                row[relation.name] = group if relation.to_many else next(iter(group), None)

    def _spend(self, count: int) -> None:
        """Count rows against `Limits.included_rows`, and raise if that exceeds it."""
        self._budget -= count
        if self._budget < 0:
            raise invalid_query(
                f"the response would include more than {self._limits.included_rows} related rows; "
                "ask for a smaller page or fewer includes"
            )

    def _fetch(
        self, relation: Relation, nested: Selection, keys: list[Key], path: str
    ) -> dict[Key, list[Row]]:
        """Fetch the related rows of the parents with these keys, and group them by parent key."""
        db = self._db
        max_per_parent = self._limits.included_per_parent
        query = nested.subquery or Query(nested, max_per_parent)
        shape = (nested.shape, filter_shape(query.filters), tuple(query.sort), self._byte_budget is None)
        statement = db.statements.get(
            ("include", db.dialect, relation, shape),
            self._visibility.shape([*reached_by_relations([relation]), *reached_by_query(query)]),
            partial(self._statement, relation, nested, query),
        )
        names = [field.name for field in fetched_fields(nested)]
        limit = min(query.limit, max_per_parent) if relation.to_many else 1
        common = {**self._visibility.parameters, **filter_parameters(query.filters, db.dialect)}
        common |= {"skip": query.skip, "rank": query.skip + limit + 1}
        groups: dict[Key, list[Row]] = {key: [] for key in keys}
        batch_size = MAX_VALUES // len(relation.local)
        for start in range(0, len(keys), batch_size):
            batch = keys[start : start + batch_size]
            key_columns = zip(*batch, strict=True)
            parameters = {f"parents_{n}": list(set(values)) for n, values in enumerate(key_columns)}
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
        rows, remote, declared_order = related_rows(relation, self._visibility)
        rows = rows.where(*filter_conditions(query.filters, self._visibility, dialect))
        rows = rows.where(*(dialect.in_list(column, f"parents_{n}") for n, column in enumerate(remote)))
        columns = [*fetched_columns(nested, self._visibility, dialect), *remote]
        rows = rows.add_columns(*(column.label(f"column_{n}") for n, column in enumerate(columns)))
        if relation.to_many:
            # Number each parent's rows, so that the offset and the limit apply to each parent separately.
            order = order_terms(relation.target, query.sort, self._visibility, dialect)
            order = order if query.sort else [*declared_order, *order]
            row_number = func.row_number().over(partition_by=remote, order_by=order).label("rank")
            *values, rank = rows.add_columns(row_number).subquery().c
            rows = select(*values).where(rank > bindparam("skip"), rank <= bindparam("rank")).order_by(rank)
        rows = rows.limit(bindparam("rows"))
        return rows if self._byte_budget is None else measured(rows)
