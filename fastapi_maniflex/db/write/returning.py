"""Updates rows and returns their columns, also where there is no RETURNING."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from sqlalchemy import Table, bindparam, select, update

from fastapi_maniflex.db.connection.executor import Executor, Records


class UpdateReturning:
    """Updates rows and returns some of their columns. The table's key must be the column `id`."""

    def __init__(
        self, table: Table, condition: Any, values: Mapping[str, Any], columns: Sequence[Any]
    ) -> None:
        has_id = table.c.id.in_(bindparam("updated_ids", expanding=True))
        self._statement = update(table).where(condition).values(dict(values)).returning(*columns)
        self._lock = select(table.c.id).where(condition).with_for_update()
        self._update = update(table).where(has_id).values(dict(values))
        self._read = select(*columns).where(has_id)

    @cached_property
    def _update_parameters(self) -> set[str]:
        return set(self._update.compile().binds)

    def run(self, db: Executor, parameters: Mapping[str, Any]) -> Records:
        if db.dialect.has_returning:
            return db.run(self._statement, parameters)
        if not (ids := [record[0] for record in db.run(self._lock, parameters)]):
            return []
        needed = self._update_parameters & parameters.keys()
        db.run(self._update, {"updated_ids": ids} | {name: parameters[name] for name in needed})
        return db.run(self._read, {"updated_ids": ids})
