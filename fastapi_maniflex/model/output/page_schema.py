"""Fills one of the app's own classes for a page of rows, such as `ItemsPublic(data, count)`."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args, get_origin

from pydantic import BaseModel

from fastapi_maniflex._compat.pydantic import serializer_of
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.types.annotations import bare_type, is_subclass
from fastapi_maniflex.model.types.app_classes import output_keys

# The fields that the library fills in, apart from the rows.
PAGE_FIELDS = (
    "count",
    "total",
    "page",
    "pages",
    "size",
    "limit",
    "skip",
    "offset",
    "has_more",
    "next_cursor",
)


class PageSchema:
    """A page class, with the field that holds its rows."""

    def __init__(self, cls: type[BaseModel]) -> None:
        """Raise `ConfigurationError` unless the class has one list of rows, and can be filled in."""
        self.cls = cls
        fields = cls.model_fields
        lists = [name for name, info in fields.items() if _item_type(info.annotation) is not None]
        required = [name for name in lists if fields[name].is_required()]
        if len(required or lists) != 1:
            raise ConfigurationError(f"the page class {cls.__name__} needs exactly one list, for the rows")
        (self._rows_field,) = required or lists
        self.rows_key = output_keys(cls)[self._rows_field]
        # A type variable if the class is generic.
        self.row_type: Any = _item_type(fields[self._rows_field].annotation)
        self.filled = [name for name in PAGE_FIELDS if name in fields and name != self._rows_field]
        for name, info in fields.items():
            if info.is_required() and name not in (*self.filled, self._rows_field):
                raise ConfigurationError(
                    f"{cls.__name__}.{name} cannot be filled in. Give it a default, or name it one of: "
                    + ", ".join(PAGE_FIELDS)
                )

    def dump(self, rows: list[Any], values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the page's JSON. The rows are JSON already, and the key for them holds an empty list."""
        filled = {name: values.get(name) for name in self.filled}
        # The class's computed fields may count the rows.
        page = self.cls.model_construct(**filled, **{self._rows_field: rows})  # type: ignore[arg-type]
        json: dict[str, Any] = serializer_of(self.cls).to_python(
            page, mode="json", by_alias=True, exclude={self._rows_field: {"__all__"}}, warnings=False
        )
        return json


def _item_type(annotation: Any) -> Any:
    """Return the type of a list's items, or None if the annotation is no list."""
    bare = bare_type(annotation)
    if bare is list:
        return Any
    return bare_type(get_args(bare)[0]) if is_subclass(get_origin(bare), Sequence) else None
