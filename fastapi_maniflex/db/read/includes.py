"""Loads related rows: one statement for each included relation, however many parents there are."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

from sqlalchemy import Select, bindparam, func, select

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.key_lists import MAX_VALUES
from fastapi_maniflex.db.sql.columns import fetched_columns, fetched_fields, reached_by
from fastapi_maniflex.db.sql.ordering import order_terms
from fastapi_maniflex.db.sql.related import reached_through, related_rows
from fastapi_maniflex.db.sql.scope import Visibility
from fastapi_maniflex.db.sql.where import filter_conditions, filter_parameters, filter_shape
from fastapi_maniflex.errors import invalid_query
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.rows import Row, restore_types
from fastapi_maniflex.model.spec import Key, Relation
from fastapi_maniflex.query.query import Query, Selection


class IncludeLoader:
    def __init__(self, db: Executor, visibility: Visibility, limits: Limits) -> None:
        self._db = db
        self._visibility = visibility
        self._limits = limits
        self._budget = limits.included_rows
        # The include paths on which some parent had more rows than it may show.
        self.truncated: list[str] = []

    def load(
        self, selection: Selection, rows: Sequence[Row], copies: Sequence[int], prefix: str = ""
    ) -> None:
        """Attach related rows to fetched ones. `copies` says how often each of these is in the reply."""
        for relation, nested in selection.includes.items():
            path = prefix + relation.public_name
            keys = [tuple(row[field.name] for field in relation.local) for row in rows]
            wanted: Counter[Key] = Counter()
            for key, count in zip(keys, copies, strict=True):
                if None not in key:
                    wanted[key] += count
            groups = self._fetch(relation, nested, list(wanted), path)

            children = [child for group in groups.values() for child in group]
            child_copies = [wanted[key] for key, group in groups.items() for _ in group]
            # Shared rows are fetched once but written out for every parent, so count those.
            self._spend(sum(child_copies))
            self.load(nested, children, child_copies, f"{path}.")
            restore_types(fetched_fields(nested), children)
            for row, key in zip(rows, keys, strict=True):
                group = groups.get(key, [])
                row[relation.name] = group if relation.to_many else group[0] if group else None

    def _spend(self, count: int) -> None:
        self._budget -= count
        if self._budget < 0:
            raise invalid_query(
                f"the reply would include more than {self._limits.included_rows} related rows; "
                "ask for a smaller page or fewer includes"
            )

    def _fetch(
        self, relation: Relation, nested: Selection, keys: list[Key], path: str
    ) -> dict[Key, list[Row]]:
        db, visibility = self._db, self._visibility
        allowed = self._limits.included_per_parent
        query = nested.subquery or Query(nested, allowed)
        statement = db.statements.get(
            ("include", db.dialect, relation, nested.shape, filter_shape(query.filters), tuple(query.sort)),
            visibility.shape([*reached_through([relation]), *reached_by(query)]),
            partial(self._statement, relation, nested, query),
        )
        names = [field.name for field in fetched_fields(nested)]
        most = min(query.limit, allowed) if relation.to_many else 1
        given = {**visibility.parameters, **filter_parameters(query.filters, db.dialect)}
        given |= {"skip": query.skip, "rank": query.skip + most + 1}
        groups: dict[Key, list[Row]] = {key: [] for key in keys}
        step = MAX_VALUES // len(relation.local)
        for start in range(0, len(keys), step):
            batch = keys[start : start + step]
            parameters = {
                f"parents_{n}": list(set(values)) for n, values in enumerate(zip(*batch, strict=True))
            }
            # One spare row for each parent shows whether it has more.
            ceiling = self._budget + len(batch) + 1
            found = db.fetch(statement, {**given, **parameters, "rows": ceiling})
            if len(found) == ceiling:
                self._spend(ceiling)
            # A composite key is matched column by column, which can bring rows of other parents.
            asked = set(batch)
            for record in found:
                if (key := tuple(record[len(names) :])) in asked:
                    groups[key].append(Row(zip(names, record, strict=False)))
        if relation.to_many and any(len(group) > allowed for group in groups.values()):
            self.truncated.append(path)
        return {key: group[:most] for key, group in groups.items()}

    def _statement(self, relation: Relation, nested: Selection, query: Query) -> Select[Any]:
        rows, remote, declared = related_rows(relation, self._visibility)
        rows = rows.where(*filter_conditions(query.filters, self._visibility, self._db.dialect))
        columns = [*fetched_columns(nested, self._visibility, self._db.dialect), *remote]
        rows = rows.add_columns(*(column.label(f"column_{n}") for n, column in enumerate(columns))).where(
            *(self._db.dialect.in_list(column, f"parents_{n}") for n, column in enumerate(remote))
        )
        if relation.to_many:
            order = order_terms(relation.target, query.sort, self._visibility, self._db.dialect)
            order = order if query.sort else [*declared, *order]
            rank = func.row_number().over(partition_by=remote, order_by=order).label("rank")
            *kept, position = rows.add_columns(rank).subquery().c
            rows = (
                select(*kept)
                .where(position > bindparam("skip"), position <= bindparam("rank"))
                .order_by(position)
            )
        return rows.limit(bindparam("rows"))
