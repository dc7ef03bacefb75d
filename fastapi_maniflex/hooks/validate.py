"""Validation rules that pydantic cannot check, or can check only without naming the field."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

from sqlalchemy import or_

from fastapi_maniflex.db.errors import duplicate_error
from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.feature_support.field_features import (
    FieldRule,
    RowCondition,
    as_tuple,
    is_among,
    value_problems,
)
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.writes.rules import Change


def _field_specs(change: Change, names: Iterable[str]) -> list[FieldSpec]:
    return [change.ctx.resource.model.fields[name] for name in names]


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


class Unique(FieldRule):
    """Requires that no two live rows have the same values in these fields.

    Use it for a table that cannot have a unique constraint.
    """

    def __init__(self, field: str, *more: str) -> None:
        super().__init__(field, *more)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        fields = [model.fields[name] for name in self._fields]
        kinds = {field.name: "encrypted" if field.marker(Encrypted) else field.codec.kind for field in fields}
        return [
            f"cannot compare {name}, which is {kind}"
            for name, kind in kinds.items()
            if kind in (Kind.JSON, Kind.ARRAY, "encrypted")
        ]

    async def _check(self, change: Change) -> None:
        ctx = change.ctx
        row = change.row
        stored = change.stored
        fields = _field_specs(change, self._fields)
        is_unchanged = stored is not None and all(
            is_among(field, stored[field.name], [row[field.name]]) for field in fields
        )
        has_null = any(row[field.name] is None for field in fields)
        if has_null or (is_unchanged and change.operation is not Operation.RESTORE):
            return
        model = ctx.resource.model
        values = [field.codec.to_column(row[field.name]) for field in fields]
        # One lock covers the table. With a lock for each value, two requests for many rows could deadlock.
        lock_name = f"unique {model.table}"
        await ctx.unit.run(lambda db: db.dialect.advisory_lock(db.connection, lock_name), "write")
        conditions = [field.attribute == value for field, value in zip(fields, values, strict=True)]
        if stored is not None:
            other_key = [field.attribute != field.codec.to_column(stored[field.name]) for field in model.key]
            conditions.append(or_(*other_key))
        if await ctx.repo(model.cls).unscoped().count(*conditions):
            raise duplicate_error([name for field in fields if (name := error_name(field))])


class ForbiddenValues(FieldRule):
    """Rejects these values for a field when a client sends them. The app's own code can still set them."""

    def __init__(self, field: str, value: Any, *more: Any) -> None:
        super().__init__(field)
        self._values = [item for argument in (value, *more) for item in as_tuple(argument)]

    @property
    def _guarded_fields(self) -> Collection[str]:
        return self._fields

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        return value_problems(model.fields[self._fields[0]], self._values)

    async def _check(self, change: Change) -> None:
        (field,) = _field_specs(change, self._fields)
        if change.from_client and field.name in change.sent and field.name in change.values:
            value = change.values[field.name]
            stored = change.stored
            # A caller may send back a forbidden value that the row already has, if it can read the field.
            is_unchanged = (
                stored is not None
                and _caller_can_read(change, field)
                and is_among(field, stored[field.name], [value])
            )
            if is_among(field, value, self._values) and not is_unchanged:
                raise validation_failed([(error_name(field), "This value is not allowed")])


def _caller_can_read(change: Change, field: FieldSpec) -> bool:
    return field.readable and field.name not in concealed_in(change.ctx, change.ctx.resource.model)


class AtLeastOne(FieldRule):
    """Requires a value that is not blank in at least one of these fields."""

    def __init__(self, field: str, other: str, *more: str) -> None:
        super().__init__(field, other, *more)

    async def _check(self, change: Change) -> None:
        if _touches(change, self._fields) and all(_is_blank(change.row[name]) for name in self._fields):
            names = [name for field in _field_specs(change, self._fields) if (name := error_name(field))]
            raise validation_failed(
                (name, f"One of {', '.join(names)} is required") for name in names or [""]
            )


class DateRange(FieldRule):
    """Requires that the `end` field is not before the `start` field. A null in either one passes."""

    def __init__(self, start: str, end: str) -> None:
        super().__init__(start, end)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        start, end = (model.fields[name].codec.kind for name in self._fields)
        if start is not end or start not in (Kind.DATE, Kind.DATETIME, Kind.TIME):
            yield f"needs two dates, two datetimes or two times, not {start} and {end}"

    async def _check(self, change: Change) -> None:
        fields = _field_specs(change, self._fields)
        row = change.row
        if _touches(change, self._fields) and all(row[field.name] is not None for field in fields):
            start, end = (fields[0].codec.to_column(row[field.name]) for field in fields)
            if end < start:
                raise validation_failed(
                    [(error_name(fields[1]), f"This cannot be before {error_name(fields[0]) or 'the start'}")]
                )


class RequiredWhen(FieldRule):
    """Requires that a field is not blank when the row meets a condition.

    An example is `RequiredWhen("reason", status="rejected")`.
    """

    def __init__(self, field: str, test: Callable[[Row], Any] | None = None, /, **values: Any) -> None:
        super().__init__(field, *values)
        self._condition = RowCondition("RequiredWhen", test, values)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        return self._condition.problems(model)

    async def _check(self, change: Change) -> None:
        field = _field_specs(change, self._fields)[0]
        row = change.row
        if (
            change.operation in WITH_BODY
            and _is_blank(row[field.name])
            and self._condition.matches(change.ctx.resource.model, row)
        ):
            raise validation_failed([(error_name(field), "Field required, given the row's other values")])


def _touches(change: Change, names: Iterable[str]) -> bool:
    """Return whether a write creates the row or sets one of these fields.

    Rules skip other writes, so a row that is older than the rule can still have its other fields changed.
    """
    return change.operation is Operation.CREATE or not change.values.keys().isdisjoint(names)
