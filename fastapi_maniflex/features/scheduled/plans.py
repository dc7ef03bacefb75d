"""What a model's `Scheduled` markers ask for, and which rows that is due for."""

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
class Plan:
    model: ModelSpec
    time: FieldSpec
    marker: Scheduled

    @property
    def target(self) -> FieldSpec | None:
        return self.model.fields.get(self.marker.field or "")

    @property
    def sources(self) -> tuple[Any, ...]:
        return () if self.marker.from_ is ... else as_tuple(self.marker.from_)

    def faults(self) -> Iterator[str]:
        marker, model, target = self.marker, self.model, self.target
        if self.time.codec.kind is not Kind.DATETIME or self.time is model.deletion_mark:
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
        """With the state first, the rows that have had their change are not read again."""
        table: Any = self.model.mapper.local_table
        names = [self.target.column.name] if self.target and self.sources else []
        names.append(self.time.column.name)
        if all([each.name for each in index.columns][: len(names)] != names for index in table.indexes):
            keys = {each.name: each.key for each in table.columns}
            schema.extend(
                table,
                Index(
                    truncate_identifier(f"ix_{table.name}_{'_'.join(names)}"), *(keys[name] for name in names)
                ),
            )

    def due(self, now: datetime) -> list[Any]:
        """The conditions on a row."""
        conditions = [self._has_passed(now)]
        if (target := self.target) is None:
            return conditions
        conditions.append(target.attribute.is_distinct_from(target.codec.to_column(self.marker.to)))
        if self.sources:
            conditions.append(
                or_(false(), *(target.attribute == target.codec.to_column(each) for each in self.sources))
            )
        plans = plans_of(self.model)
        position = next(
            n for n, each in enumerate(plans) if each.marker is self.marker and each.time is self.time
        )
        # Two plans for one field would otherwise undo each other for ever. The later time has the last word.
        for n, other in enumerate(plans):
            if other.target is target and n != position:
                theirs, ours = other.time.attribute, self.time.attribute
                is_set = target.attribute == target.codec.to_column(other.marker.to)
                overruled = and_(
                    other._has_passed(now), theirs >= ours if n > position else theirs > ours, is_set
                )
                conditions.append(overruled.self_group().is_not(True))
        return conditions

    def _has_passed(self, now: datetime) -> Any:
        return self.time.attribute <= self.time.codec.to_column(now)


def plans_of(model: ModelSpec) -> list[Plan]:
    return [
        Plan(model, field, marker)
        for field in model.fields.values()
        for marker in dict.fromkeys(field.markers)
        if isinstance(marker, Scheduled)
    ]
