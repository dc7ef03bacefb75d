"""The `Row` dict that the pipeline carries, and functions that build, compare and convert rows."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

from sqlalchemy.orm import make_transient_to_detached

from fastapi_maniflex._compat.pydantic import set_private_defaults
from fastapi_maniflex._compat.sqlalchemy_orm import bare_instance
from fastapi_maniflex.model.spec import LOADED_KEY, FieldSpec, Key, ModelSpec
from fastapi_maniflex.model.types.odd_values import RawValue


class Row(dict[str, Any]):
    """A stored row by attribute name, hidden fields included. `row.title` is `row["title"]`.

    A field with the name of a dict's method, such as `items`, can be read by key only.
    """

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(
                f"The row has no {name!r}. If that is a relation, load it with repo.read(key, include=...)"
            ) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


class StoredRow(Row):
    """A read-only row, as it is in the table. Assignment raises, because it would save nothing."""

    __slots__ = ()

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"Setting {name} on the stored row saves nothing. Set it in ctx.body, or use repo.update"
        )

    __setitem__ = __setattr__

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy is a plain `Row`, which the caller may change.
        return Row, (dict(self),)


def row_from_columns(model: ModelSpec, columns: Mapping[str, Any]) -> Row:
    """Build a typed row from column values that are keyed by attribute name."""
    # Mutable values are copied, so that a hook's in-place edit does not alter what a write is compared with.
    row = Row()
    for name, field in model.fields.items():
        row[name] = deepcopy(columns[name]) if field.codec.is_mutable else columns[name]
    restore_types(model.fields.values(), [row])
    return row


def as_row(model: ModelSpec, value: Any) -> Row:
    """Convert a mapping or a model instance to a `Row`. A hook may leave either as the result."""
    if isinstance(value, Mapping):
        return value if type(value) is Row else Row(value)
    loaded = {name: value.__dict__[name] for name in model.relations if name in value.__dict__}
    return Row({name: getattr(value, name) for name in model.fields} | loaded)


def restore_types(fields: Iterable[FieldSpec], rows: Iterable[Row]) -> None:
    """Convert fetched column values to their fields' annotated types, in place."""
    for field in fields:
        if convert := field.codec.from_column:
            name = field.name
            for row in rows:
                value = row[name]
                if value is not None and (type(value) is not RawValue or field.codec.may_mask):
                    row[name] = convert(value)


def key_of(model: ModelSpec, row: Mapping[str, Any]) -> Key:
    """Return the row's primary key, in the form that its columns bind."""
    return tuple(field.codec.to_column(row[field.name]) for field in model.key)


def changed_fields(model: ModelSpec, before: Row, after: Row) -> list[str]:
    return [name for name in model.fields if not _is_same(before[name], after[name])]


def _is_same(old: Any, new: Any) -> bool:
    """Compare two values as JSON does: key order is ignored, 1 equals 1.0, and 1 differs from true."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_is_same(old[key], new[key]) for key in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_is_same, old, new))
    return isinstance(old, bool) == isinstance(new, bool) and (old == new or repr(old) == repr(new))


def unsaved_instance(model: ModelSpec, values: Mapping[str, Any]) -> Any:
    """Build a model instance that is in no session. Like a loaded one, it skips `__init__` and validation."""
    instance = bare_instance(model.mapper)
    instance.__dict__.update({name: values[name] for name in model.fields if name in values})
    if model.pydantic_class is model.cls:
        instance.model_fields_set.update(model.fields.keys() & values.keys())
        set_private_defaults(instance)
    return instance


def with_loaded_relations(row: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a row as its computed fields see it: with all the related rows that were loaded for them."""
    return Row({**row, **row[LOADED_KEY]}) if LOADED_KEY in row else row


def detached_instance(model: ModelSpec, values: Mapping[str, Any]) -> Any:
    """Build a detached model instance from a stored row and its included relations.

    Reading a relationship that was not included raises.
    """
    values = with_loaded_relations(values)
    instance = unsaved_instance(model, values)
    make_transient_to_detached(instance)
    for name in model.relations.keys() & values.keys():
        relation = model.relations[name]
        related = values[name]
        if relation.to_many:
            related = [detached_instance(relation.target, row) for row in related]
        elif related is not None:
            related = detached_instance(relation.target, related)
        # Setting the attribute would fire backrefs and mark both sides as changed.
        instance.__dict__[name] = related
    return instance
