"""Checks that pydantic cannot make, or can only make without naming the field."""

from collections.abc import Callable, Iterable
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


def _specs(change: Change, names: Iterable[str]) -> list[FieldSpec]:
    return [change.ctx.resource.model.fields[name] for name in names]


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


class Unique(FieldRule):
    """No two live rows have the same values in these fields. For a table that cannot have the constraint."""

    def __init__(self, field: str, *more: str) -> None:
        super().__init__(field, *more)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        fields = [model.fields[name] for name in self._fields]
        kinds = {each.name: "encrypted" if each.marker(Encrypted) else each.codec.kind for each in fields}
        return [
            f"cannot compare {name}, which is {kind}"
            for name, kind in kinds.items()
            if kind in (Kind.JSON, Kind.ARRAY, "encrypted")
        ]

    async def _check(self, change: Change) -> None:
        ctx, fields, row, stored = change.ctx, _specs(change, self._fields), change.row, change.stored
        is_same = stored is not None and all(
            is_among(field, stored[field.name], [row[field.name]]) for field in fields
        )
        if any(row[field.name] is None for field in fields) or (
            is_same and change.operation is not Operation.RESTORE
        ):
            return
        model, values = ctx.resource.model, [field.codec.to_column(row[field.name]) for field in fields]
        # One turn for all values. With one for each, two requests for many rows could deadlock.
        turn = f"unique {model.mapper.local_table}"
        await ctx.shared.unit(ctx.resource).run(
            lambda db: db.dialect.advisory_lock(db.connection, turn), "write"
        )
        same = [field.attribute == value for field, value in zip(fields, values, strict=True)]
        if stored is not None:
            same.append(
                or_(*(field.attribute != field.codec.to_column(stored[field.name]) for field in model.key))
            )
        if await ctx.repo(model.cls).unscoped().count(*same):
            raise duplicate_error([name for field in fields if (name := error_name(field))])


class ForbiddenValues(FieldRule):
    """Clients cannot give the field one of these values. The app's own code can."""

    def __init__(self, field: str, value: Any, *more: Any) -> None:
        super().__init__(field)
        self._values = [each for given in (value, *more) for each in as_tuple(given)]

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        return value_problems(model.fields[self._fields[0]], self._values)

    async def _check(self, change: Change) -> None:
        (field,) = _specs(change, self._fields)
        if change.from_client and field.name in change.sent and field.name in change.values:
            value, stored = change.values[field.name], change.stored
            # A row that has such a value can be sent back, by a caller who can see that it has.
            is_kept = (
                stored is not None
                and _is_shown(change, field)
                and is_among(field, stored[field.name], [value])
            )
            if is_among(field, value, self._values) and not is_kept:
                raise validation_failed([(error_name(field), "This value is not allowed")])


def _is_shown(change: Change, field: FieldSpec) -> bool:
    return field.readable and field.name not in concealed_in(change.ctx, change.ctx.resource.model)


class AtLeastOne(FieldRule):
    """A row must have a value that is not blank in one of these fields."""

    def __init__(self, field: str, other: str, *more: str) -> None:
        super().__init__(field, other, *more)

    async def _check(self, change: Change) -> None:
        if _touches(change, self._fields) and all(_is_blank(change.row[name]) for name in self._fields):
            names = [name for field in _specs(change, self._fields) if (name := error_name(field))]
            raise validation_failed(
                (name, f"One of {', '.join(names)} is required") for name in names or [""]
            )


class DateRange(FieldRule):
    """The second field is not before the first. A null in either passes."""

    def __init__(self, start: str, end: str) -> None:
        super().__init__(start, end)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        start, end = (model.fields[name].codec.kind for name in self._fields)
        if start is not end or start not in (Kind.DATE, Kind.DATETIME, Kind.TIME):
            yield f"needs two dates, two datetimes or two times, not {start} and {end}"

    async def _check(self, change: Change) -> None:
        fields, row = _specs(change, self._fields), change.row
        if _touches(change, self._fields) and all(row[field.name] is not None for field in fields):
            start, end = (fields[0].codec.to_column(row[field.name]) for field in fields)
            if end < start:
                raise validation_failed(
                    [(error_name(fields[1]), f"This cannot be before {error_name(fields[0]) or 'the start'}")]
                )


class RequiredWhen(FieldRule):
    """The field is not blank under a condition, as in `RequiredWhen("reason", status="rejected")`."""

    def __init__(self, field: str, test: Callable[[Row], Any] | None = None, /, **values: Any) -> None:
        super().__init__(field, *values)
        self._condition = RowCondition("RequiredWhen", test, values)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        return self._condition.problems(model)

    async def _check(self, change: Change) -> None:
        field, row = _specs(change, self._fields)[0], change.row
        if (
            change.operation in WITH_BODY
            and _is_blank(row[field.name])
            and self._condition.matches(change.ctx.resource.model, row)
        ):
            raise validation_failed([(error_name(field), "Field required, given the row's other values")])


def _touches(change: Change, names: Iterable[str]) -> bool:
    """A row that was stored before the rule came can still have its other fields changed."""
    return change.operation is Operation.CREATE or not change.values.keys().isdisjoint(names)
