"""The rows of a link table, for one row at the near end of a many-to-many relation."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import delete, insert, select, update

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.related import reached_by_relations, related_rows
from fastapi_maniflex.db.sql.scope import Visibility, is_live
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.spec import Key, Relation
from fastapi_maniflex.model.types.kinds import Kind


@dataclass(frozen=True, slots=True)
class LinkTable:
    relation: Relation
    # The values of `relation.local`.
    near: Key

    @property
    def far_columns(self) -> list[tuple[Any, Any]]:
        """Each column of the target's, with the link table's that names it."""
        return list(self.relation.property.secondary_synchronize_pairs or ())

    def columns_for(self, far: Key) -> dict[Any, Any]:
        ours = [*self.relation.remote, *(column for _, column in self.far_columns)]
        return dict(zip(ours, (*self.near, *far), strict=True))

    def visible(self, db: Executor, visibility: Visibility) -> list[Key]:
        """The far ends that an include would show."""
        visibility.shape(reached_by_relations([self.relation]))
        rows, remote, _ = related_rows(self.relation, visibility)
        far = [
            field.attribute
            for field in self.relation.target.fields_on(column for column, _ in self.far_columns)
        ]
        statement = rows.add_columns(*far).where(
            *(column == value for column, value in zip(remote, self.near, strict=True))
        )
        return list(dict.fromkeys(map(tuple, db.fetch(statement, visibility.parameters))))

    def keys(self, db: Executor, far: Key, *, deleted: bool = False) -> list[Key]:
        """The keys of the link rows to one far end, whoever they belong to."""
        link, conditions = self.relation.link, self._matching(far)
        mark = link and link.deletion_mark
        if mark:
            conditions.append(~is_live(mark, mark.column) if deleted else is_live(mark, mark.column))
        elif deleted:
            return []
        columns = [field.column for field in link.key] if link else list(self.columns_for(far))
        return [tuple(row) for row in db.connection.execute(select(*columns).where(*conditions))]

    def add(self, db: Executor, far: Key) -> None:
        if self.keys(db, far, deleted=True):
            self._mark(db, far, deleted=False)
        else:
            db.connection.execute(insert(self._table).values(self.columns_for(far)))

    def drop(self, db: Executor, far: Key) -> None:
        if self.relation.link and self.relation.link.deletion_mark:
            self._mark(db, far, deleted=True)
        else:
            db.connection.execute(delete(self._table).where(*self._matching(far)))

    def _mark(self, db: Executor, far: Key, *, deleted: bool) -> None:
        if self.relation.link and (mark := self.relation.link.deletion_mark):
            value = deleted if mark.codec.kind is Kind.BOOLEAN else utc_now() if deleted else None
            db.connection.execute(
                update(self._table)
                .where(*self._matching(far))
                .values({mark.column: mark.codec.to_column(value)})
            )

    @property
    def _table(self) -> Any:
        return self.relation.link_table

    def _matching(self, far: Key) -> list[Any]:
        return [column == value for column, value in self.columns_for(far).items()]
