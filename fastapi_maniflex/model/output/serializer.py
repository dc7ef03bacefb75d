"""Converts rows to JSON values. Every kind of output uses this serializer to decide which fields to show."""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal
from functools import partial
from itertools import repeat
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import PydanticSerializationError

from fastapi_maniflex._compat.pydantic import bare_instance, decorators_of, serializer_of
from fastapi_maniflex._compat.pydantic_json import to_jsonable_python
from fastapi_maniflex.model import binary
from fastapi_maniflex.model.locales import LocalePreference, resolve_translation, translations_in
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.output.schema_dumper import SchemaDumper
from fastapi_maniflex.model.rows import Row, detached_instance
from fastapi_maniflex.model.spec import RESTRICTED_KEY, FieldSpec, ModelSpec, ResponseSchema
from fastapi_maniflex.model.types.annotations import bare_type, return_type
from fastapi_maniflex.model.types.json_values import InvalidStoredJson, is_untyped
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.model.types.odd_values import RawValue, exact_number

logger = logging.getLogger("fastapi_maniflex")


Json = dict[str, Any]
_EXPONENT = re.compile(r"-?[0-9.]+E[-+][0-9]{1,3}")


class Serializer:
    """Converts one model's rows to JSON values, through the class's own pydantic serializer."""

    def __init__(self, model: ModelSpec, *, has_plain_output: bool = False) -> None:
        """`has_plain_output` says that each value's type alone decides its JSON. That is a fast path."""
        self.model = model
        readable = [field for field in model.fields.values() if field.readable]
        self._unreadable = model.fields.keys() - {field.name for field in readable}
        self._names = (*(field.name for field in readable), *model.computed)
        self._public = {name: field.public_name for name, field in (model.fields | model.expressions).items()}
        self._public |= model.computed | {
            name: each.public_name for name, each in model.computed_functions.items()
        }
        self._dumpers = {schema: SchemaDumper(model, schema) for schema in model.response_schemas}
        # Pydantic dumps a field with no alias under its attribute name, which may not be its public name.
        self._renamed = {name: self._public[name] for name in self._unaliased() if name != self._public[name]}
        self._base64 = {field.name for field in readable if binary.uses_base64(model, field)}
        self._masking = {field.name for field in readable if field.codec.may_mask}
        self._has_plain_output = has_plain_output
        self._expressions = {
            name: json_dumper(field.info.annotation) for name, field in model.expressions.items()
        }
        self._numbers = [
            field
            for field in (*readable, *model.expressions.values())
            if field.is_shown_as_text or (_may_be_inexact(field) and not is_masked(model, field))
        ]
        self._computed_decimals = _computed_decimals(model)
        self._adds_fields = bool(model.expressions or model.computed_functions)
        self._rewrites_values = bool(model.translated or model.transforms or model.url_builders)

    def _unaliased(self) -> list[str]:
        """Return the names of the fields and computed fields that declare no alias for output."""
        fields = self.model.pydantic_class.model_fields
        names = [name for name, info in fields.items() if not info.serialization_alias]
        return names + [
            name for name, info in self.model.pydantic_class.model_computed_fields.items() if not info.alias
        ]

    def dump(
        self,
        rows: Sequence[Row],
        selected: frozenset[str] | None,
        concealed: frozenset[str],
        preference: LocalePreference,
        schema: ResponseSchema | None = None,
    ) -> list[Json]:
        """Serialize rows for a response, keyed by public name.

        `selected` holds the attribute names to show, or None for all. Those in `concealed` are left out.
        `schema` is the app's class for the rows, if that is not the model's own `read` class.
        """
        schema = schema or self.model.read_schema
        output = self._dump_stored(rows, selected, concealed, schema)
        if self._adds_fields or self._rewrites_values:
            keys = self._public if schema is None else schema.keys
            for field in self.model.translated:
                self._translate(field, output, preference, schema)
            for name in [*self._expressions, *self.model.computed_functions]:
                if name in keys and name not in concealed and (selected is None or name in selected):
                    self._add_derived(name, keys[name], rows, output)
            for name, transform in (*self.model.url_builders.items(), *self.model.transforms.items()):
                key = keys.get(name, "")
                for json in output:
                    if json.get(key) is not None:
                        json[key] = to_jsonable_python(transform(json[key]))
        if self._numbers or self._computed_decimals:
            self._correct_numbers(rows, output, schema)
        return output

    def _correct_numbers(
        self, rows: Sequence[Row], output: list[Json], schema: ResponseSchema | None
    ) -> None:
        """Write out the numbers that pydantic has given an exponent, or has replaced with null."""
        keys = self._public if schema is None else schema.keys
        for field in self._numbers:
            name = field.name
            key = keys.get(name)
            # The app's own class declares the type that a client gets.
            as_text = field.is_shown_as_text and schema is None
            for row, json in zip(rows, output, strict=True):
                if key in json:
                    json[key] = exact_number(row.get(name), json[key], integers_as_text=as_text)
        for key in map(keys.get, self._computed_decimals):
            for json in output:
                if key in json and isinstance(json[key], str) and _EXPONENT.fullmatch(json[key]):
                    json[key] = f"{Decimal(json[key]):f}"

    def snapshot(self, row: Row, fields: Collection[FieldSpec]) -> Json:
        """Serialize fields for a record that outlasts the request.

        The result is keyed by attribute name. It has every translation, and file keys instead of URLs.
        """
        names = frozenset(field.name for field in fields)
        (json,) = self._dump_stored([row], names, frozenset(), self.model.read_schema)
        self._correct_numbers([row], [json], self.model.read_schema)
        return {field.name: json[field.public_name] for field in fields if field.public_name in json}

    def apply_transform(self, name: str, value: Any) -> Any:
        """Apply the field's `Transform`, if it has one, to a value from `snapshot`."""
        if (transform := self.model.transforms.get(name)) is None or value is None:
            return value
        if self.model.fields[name].translated and isinstance(value, dict):
            return to_jsonable_python({locale: transform(text) for locale, text in value.items()})
        return to_jsonable_python(transform(value))

    def _add_derived(self, name: str, key: str, rows: Sequence[Row], output: list[Json]) -> None:
        """Add the values of a named expression or a computed function to the output."""
        # A computed function's value is JSON already, so only an expression has a converter.
        to_json = self._expressions.get(name)
        for row, json in zip(rows, output, strict=True):
            if name in row:
                json[key] = to_json(row[name]) if to_json else row[name]

    def _translate(
        self,
        field: FieldSpec,
        output: list[Json],
        preference: LocalePreference,
        schema: ResponseSchema | None,
    ) -> None:
        """Replace a field's stored translations in the output with what its locale mode shows."""
        name = field.public_name if schema is None else schema.keys.get(field.name, "")
        companion: str | None = self.model.companion_of(field)
        if schema is not None:
            companion = schema.keys.get(self.model.companion_of(field))
        mode = self.model.mode_of(field)
        chain = self.model.locales.chain(preference, field.translated)
        blank = None if field.column.nullable else ""
        for json in output:
            if name in json:
                translations = translations_in(json[name], chain[-1])
                full_map = None if json[name] is None and blank is None else translations
                shows_map = mode == "dynamic" and preference.named is None
                json[name] = full_map if shows_map else resolve_translation(translations, chain) or blank
                if mode == "split" and companion:
                    json[companion] = full_map

    def _dump_stored(
        self,
        rows: Sequence[Row],
        selected: frozenset[str] | None,
        concealed: frozenset[str],
        schema: ResponseSchema | None,
    ) -> list[Json]:
        """Serialize the rows' declared fields, with text in place of any value that has no JSON form."""
        try:
            return self._dump_declared(rows, selected, concealed, schema)
        except (PydanticSerializationError, UnicodeDecodeError):
            output = []
            for row in rows:
                odd = self._odd_values(row)
                # A serializer cannot work on such a value, and showing it without one could reveal too much.
                masked = {name for name in odd if is_masked(self.model, self.model.fields[name])}
                output += self._dump_declared([Row(row | odd)], selected, concealed | masked, schema)
            return output

    def _odd_values(self, row: Row) -> dict[str, Any]:
        """Return the stored form of each of a row's values that is raw, or that has no JSON form."""
        odd = {}
        for name in self.model.fields.keys() & row.keys():
            codec = self.model.fields[name].codec
            if isinstance(row[name], RawValue):
                odd[name] = row[name]
            elif codec.python_type is not bytes and not codec.may_mask:
                try:
                    to_jsonable_python(row[name])
                except (PydanticSerializationError, UnicodeDecodeError):
                    odd[name] = codec.stored_form(row[name])
        return odd

    def _dump_declared(
        self,
        rows: Sequence[Row],
        selected: frozenset[str] | None,
        concealed: frozenset[str],
        schema: ResponseSchema | None,
    ) -> list[Json]:
        """Serialize the fields and computed fields that the table class, or the app's class, declares."""
        if schema is not None:
            shown = schema.keys.keys() - concealed - self._unreadable
            return self._dumpers[schema].dump(rows, shown if selected is None else shown & selected)
        names = [
            name for name in self._names if name not in concealed and (selected is None or name in selected)
        ]
        if self._has_plain_output:
            pairs = [(name, self._public[name]) for name in names]
            values = [{public: row[name] for name, public in pairs if name in row} for row in rows]
            dumped: list[Json] = to_jsonable_python(values, inf_nan_mode="null")
            return dumped
        if self._masking:
            rows = [self._parse_json_fields(row) for row in rows]
        dumped_names = [name for name in names if name not in self._base64]
        if selected is not None and decorators_of(self.model.pydantic_class).model_serializers:
            # A model serializer expects a whole row, so the selection is applied to its result.
            keys = {self._public[name] for name in names}
            whole_rows = self._dump_declared(rows, None, concealed, None)
            return [{key: json[key] for key in json if key in keys} for json in whole_rows]
        dump = self._dump_instance if self.model.runs_code_on_output else self._dump_values
        row_names = self._valid_names(rows, dumped_names) if self._masking else repeat(dumped_names)
        output = list(map(dump, rows, row_names))
        for name in self._base64.intersection(names):
            for row, json in zip(rows, output, strict=True):
                json[self._public[name]] = binary.encode(row.get(name))
        return output

    def _valid_names(self, rows: Sequence[Row], names: list[str]) -> list[list[str]]:
        """Return the names to dump for each row, without the fields whose stored JSON fails validation."""
        masking = self._masking.intersection(names)
        invalid = [{name for name in masking if isinstance(row.get(name), InvalidStoredJson)} for row in rows]
        for name in set().union(*invalid):
            logger.warning("A stored %s.%s does not fit its class, and is left out", self.model.name, name)
        return [[name for name in names if name not in skipped] for skipped in invalid]

    def _parse_json_fields(self, row: Row) -> Row:
        """Return a copy of the row with raw JSON parsed into its classes, since only they apply masks."""
        typed = Row(row)
        for name in self._masking:
            parse = self.model.fields[name].codec.from_column
            if parse and row.get(name) is not None and is_untyped(row[name]):
                # A typed dict looks the same once parsed, and its validators must not apply twice.
                typed[name] = row[name] if is_untyped(parsed := parse(row[name])) else parsed
        return typed

    def _dump_values(self, row: Row, names: list[str]) -> Json:
        """Serialize a row of a class that runs no code of its own on output."""
        # None of the app's code will see this object, so it needs none of the ORM's state.
        instance = bare_instance(
            self.model.pydantic_class, {name: row[name] for name in names if name in row}
        )
        return self._to_json(instance, None)

    def _dump_instance(self, row: Row, wanted: list[str]) -> Json:
        """Serialize a row through a model instance, which the class's own code can read."""
        instance = detached_instance(self.model, row)
        names = set(wanted)
        try:
            json = self._to_json(instance, names)
        except Exception:
            json = self._dump_without_failures(instance, names, row.get(RESTRICTED_KEY, ()))
        # A model serializer can return any key, including one that it was not asked for.
        for name in self._public.keys() - names:
            json.pop(self._public[name], None)
        return json

    def _dump_without_failures(self, instance: Any, names: set[str], expected: Collection[str]) -> Json:
        """Serialize an instance without the computed fields that raise. Log those that are not `expected` to.

        One failing computed field must not make the whole row, and its page, unreadable.
        """
        failing = set()
        for name in names.intersection(self.model.computed):
            try:
                getattr(instance, name)
            except Exception:
                if name not in expected:
                    logger.exception("%s.%s failed and is left out of the reply", self.model.name, name)
                failing.add(name)
        return self._to_json(instance, names - failing)

    def _to_json(self, instance: Any, include: set[str] | None) -> Json:
        json: Json = serializer_of(self.model.pydantic_class).to_python(
            instance, mode="json", include=include, by_alias=True, warnings=False
        )
        if self._renamed:
            return {self._renamed.get(key, key): value for key, value in json.items()}
        return json


def _may_be_inexact(field: FieldSpec) -> bool:
    codec = field.codec.item if field.codec.kind is Kind.ARRAY else field.codec
    return codec.kind in (Kind.FLOAT, Kind.DECIMAL) or codec.python_type in (float, Decimal)


def _computed_decimals(model: ModelSpec) -> list[str]:
    """Return the names of the fields whose decimals come from the app's code, and so are in no row."""
    classes = [model.pydantic_class, *(schema.cls for schema in model.response_schemas)]
    types = {name: return_type(each) for cls in classes for name, each in cls.model_computed_fields.items()}
    types |= {name: each.annotation for name, each in model.computed_functions.items()}
    return [name for name, annotation in types.items() if bare_type(annotation) is Decimal]


def json_dumper(annotation: Any) -> Callable[[Any], Any]:
    """Return a function that converts a value of this type to a JSON value."""
    return partial(TypeAdapter(annotation).dump_python, mode="json", by_alias=True, warnings=False)
