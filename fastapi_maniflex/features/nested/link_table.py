"""SQL for the link table of a many-to-many relation."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import delete, insert, select, update

from fastapi_maniflex._compat.sqlalchemy_orm import link_columns
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.sql.related import reached_by_relations, related_rows
from fastapi_maniflex.db.sql.scope import UNSCOPED, Visibility, is_live
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.spec import Key, Relation
from fastapi_maniflex.model.types.kinds import Kind


@dataclass(frozen=True, slots=True)
class LinkTable:
    """Reads and writes the links from one source row to the rows of the relation's target."""

    relation: Relation
    # The values of `relation.local`.
    source_key: Key

    @property
    def target_columns(self) -> list[tuple[Any, Any]]:
        """Pairs of a target column and the link table's column that refers to it."""
        return link_columns(self.relation.property).target

    def columns_for(self, target_key: Key) -> dict[Any, Any]:
        """Return the column values of the link to one target row."""
        columns = [*self.relation.remote, *(column for _, column in self.target_columns)]
        return dict(zip(columns, (*self.source_key, *target_key), strict=True))

    def visible_targets(self, db: Executor, visibility: Visibility) -> list[Key]:
        """Return the keys of the linked target rows that an include would show."""
        visibility.shape(reached_by_relations([self.relation]))
        rows, remote, *_ = related_rows(self.relation, visibility)
        fields = self.relation.target.fields_on(column for column, _ in self.target_columns)
        statement = rows.add_columns(*(field.attribute for field in fields)).where(
            *(column == value for column, value in zip(remote, self.source_key, strict=True))
        )
        return list(dict.fromkeys(map(tuple, db.fetch(statement, visibility.parameters))))

    def target_keys(self, db: Executor) -> list[Key]:
        """Return the primary keys of all the linked rows, in order, whatever the caller's scope."""
        rows, remote, *_ = related_rows(self.relation, UNSCOPED)
        key = [field.attribute for field in self.relation.target.key]
        is_linked = [column == value for column, value in zip(remote, self.source_key, strict=True)]
        statement = rows.add_columns(*key).where(*is_linked).order_by(*key)
        return list(dict.fromkeys(map(tuple, db.fetch(statement, {}))))

    def link_keys(self, db: Executor, target_key: Key, *, deleted: bool = False) -> list[Key]:
        """Return the keys of the link rows to one target row, whatever the caller's scope."""
        link = self.relation.link
        conditions = self._matching(target_key)
        mark = link and link.deletion_mark
        if mark:
            conditions.append(~is_live(mark, mark.column) if deleted else is_live(mark, mark.column))
        elif deleted:
            return []
        columns = [field.column for field in link.key] if link else list(self.columns_for(target_key))
        return [tuple(row) for row in db.connection.execute(select(*columns).where(*conditions))]

    def add(self, db: Executor, target_key: Key) -> None:
        """Insert a link, or restore it if it was soft-deleted."""
        if self.link_keys(db, target_key, deleted=True):
            self._set_deleted(db, target_key, deleted=False)
        else:
            db.connection.execute(insert(self._table).values(self.columns_for(target_key)))

    def remove(self, db: Executor, target_key: Key) -> None:
        if self.relation.link and self.relation.link.deletion_mark:
            self._set_deleted(db, target_key, deleted=True)
        else:
            db.connection.execute(delete(self._table).where(*self._matching(target_key)))

    def _set_deleted(self, db: Executor, target_key: Key, *, deleted: bool) -> None:
        if self.relation.link and (mark := self.relation.link.deletion_mark):
            deleted_at = utc_now() if deleted else None
            value = mark.codec.to_column(deleted if mark.codec.kind is Kind.BOOLEAN else deleted_at)
            db.connection.execute(
                update(self._table).where(*self._matching(target_key)).values({mark.column: value})
            )

    @property
    def _table(self) -> Any:
        return self.relation.link_table

    def _matching(self, target_key: Key) -> list[Any]:
        return [column == value for column, value in self.columns_for(target_key).items()]
