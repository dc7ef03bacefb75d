"""A model's `Scheduled` markers: their validation, and the SQL that finds the rows that are due."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Index, and_, false, or_

from fastapi_maniflex.db.schema import ExtraSchema
from fastapi_maniflex.errors import hint
from fastapi_maniflex.feature_support.field_features import as_tuple, value_problems
from fastapi_maniflex.model.markers import Encrypted, Scheduled
from fastapi_maniflex.model.naming import truncate_identifier
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import UNORDERED, Kind


@dataclass(frozen=True, eq=False, slots=True)
class Schedule:
    """One `Scheduled` marker on one datetime field."""

    model: ModelSpec
    time_field: FieldSpec
    marker: Scheduled

    @property
    def target(self) -> FieldSpec | None:
        """The field to set, or None if the schedule deletes the row."""
        return self.model.fields.get(self.marker.field or "")

    @property
    def sources(self) -> tuple[Any, ...]:
        """The values that the target must have for the change to apply. Empty if any value will do."""
        return () if self.marker.from_ is ... else as_tuple(self.marker.from_)

    def problems(self) -> Iterator[str]:
        marker = self.marker
        model = self.model
        target = self.target
        if self.time_field.codec.kind is not Kind.DATETIME or self.time_field is model.deletion_mark:
            yield "needs a datetime field. Change its type"
        if model.view is not None:
            yield "cannot change a query model. Remove it"
        if marker.delete is not None:
            if marker.delete not in ("soft", "hard") or marker.field or marker.to is not ... or self.sources:
                yield 'takes either delete="soft" or delete="hard", or field= with to='
            elif marker.delete == "soft" and model.deletion_mark is None:
                yield 'has delete="soft", which needs soft delete. Add SoftDelete, or use "hard"'
        elif marker.field is None or marker.to is ...:
            yield 'needs something to do: field= with to=, or delete="soft" or "hard"'
        elif target is None:
            yield f"names no field {marker.field!r}; {hint(marker.field, model.fields)}"
        elif (
            target.is_key
            or target is model.deletion_mark
            or target.marker(Encrypted)
            or target.codec.kind in UNORDERED
        ):
            yield f"cannot set {target.name}, which is a key, a deletion mark, encrypted or structured"
        elif marker.to is None and not target.column.nullable:
            yield f"has to=None, which {target.name} can never be"
        else:
            yield from value_problems(target, [marker.to, *self.sources])

    def add_index(self, schema: ExtraSchema) -> None:
        """Add an index for finding due rows, unless the table has one.

        With `from_`, the target column comes first, so that changed rows are not read again.
        """
        table = self.time_field.column.table
        has_target = self.target and self.sources and self.target.column.table is table
        names = [self.target.column.name] if self.target and has_target else []
        names.append(self.time_field.column.name)
        if all([column.name for column in index.columns][: len(names)] != names for index in table.indexes):
            keys = {column.name: column.key for column in table.columns}
            index_name = truncate_identifier(f"ix_{table.name}_{'_'.join(names)}")
            schema.extend(table, Index(index_name, *(keys[name] for name in names)))

    def due_conditions(self, now: datetime) -> list[Any]:
        """Return the SQL conditions for a row whose change is due and has not been made."""
        conditions = [self._has_passed(now)]
        if (target := self.target) is None:
            return conditions
        conditions.append(target.attribute.is_distinct_from(target.codec.to_column(self.marker.to)))
        if self.sources:
            conditions.append(
                or_(false(), *(target.attribute == target.codec.to_column(value) for value in self.sources))
            )
        schedules = schedules_of(self.model)
        position = next(
            n
            for n, other in enumerate(schedules)
            if other.marker is self.marker and other.time_field is self.time_field
        )
        # Two schedules for one field would otherwise undo each other for ever. The later time wins.
        for n, other in enumerate(schedules):
            if other.target is target and n != position:
                other_time = other.time_field.attribute
                this_time = self.time_field.attribute
                is_later = other_time >= this_time if n > position else other_time > this_time
                is_set = target.attribute == target.codec.to_column(other.marker.to)
                overruled = and_(other._has_passed(now), is_later, is_set)
                conditions.append(overruled.self_group().is_not(True))
        return conditions

    def _has_passed(self, now: datetime) -> Any:
        return self.time_field.attribute <= self.time_field.codec.to_column(now)


def schedules_of(model: ModelSpec) -> list[Schedule]:
    return [
        Schedule(model, field, marker)
        for field in model.fields.values()
        for marker in dict.fromkeys(field.markers)
        if isinstance(marker, Scheduled)
    ]
