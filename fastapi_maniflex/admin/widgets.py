"""Form widgets: how a field is rendered as an input, and how the submitted text becomes a value."""

import hashlib
import json
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, time
from typing import Any, Literal, get_args, get_origin

from pydantic_core import PydanticUndefined, to_jsonable_python
from sqlalchemy import Text

from fastapi_maniflex.admin.cells import Cell
from fastapi_maniflex.admin.sections import Json, Section
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.model.input.strict_json import decode_json
from fastapi_maniflex.model.markers import Upload
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.codec import in_utc
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind
from fastapi_maniflex.query.values import as_text

# What `Widget.take` returns for an input that the user did not change.
UNTOUCHED: Any = object()

# Names of the text fields that get a textarea when their column has no length.
_LONG_TEXT_NAMES = re.compile(r"body|bio|comment|content|description|message|notes?|summary|text")
_LONGEST_LINE = 300
_INPUT_KINDS = {
    Kind.DATE: "date",
    Kind.DATETIME: "datetime-local",
    Kind.TIME: "time",
    Kind.JSON: "json",
    Kind.ARRAY: "json",
}


def choices_of(spec: FieldSpec) -> dict[str, Any]:
    """Return a field's options, as a map from the text in a form to the value in a request body."""
    codec = spec.codec
    if codec.kind is Kind.ENUM:
        return {name: getattr(value, "value", value) for name, value in codec.choices.items()}
    if get_origin(codec.python_type) is Literal:
        return {as_text(value): value for value in get_args(codec.python_type) if value is not None}
    return {"true": True, "false": False} if codec.kind is Kind.BOOLEAN else {}


def input_kind(spec: FieldSpec, value: Any = None) -> str:
    """Return the kind of input for a field, such as "checkbox", "select" or "textarea"."""
    codec = spec.codec
    if codec.kind is Kind.BOOLEAN and not spec.column.nullable and spec.readable:
        return "checkbox"
    if spec.marker(Upload):
        return "file"
    if choices_of(spec):
        return "select"
    if codec.kind in NUMBERS:
        return "number"
    if codec.kind in _INPUT_KINDS and not spec.translated:
        return _INPUT_KINDS[codec.kind]
    if not spec.readable:
        return "password"
    length = getattr(codec.sql_type, "length", None)
    is_long = (
        length > _LONGEST_LINE
        if length
        else isinstance(codec.sql_type, Text) or _LONG_TEXT_NAMES.fullmatch(spec.name)
    )
    # A single-line input would drop the line breaks in the value.
    return "textarea" if is_long or re.search(r"[\r\n]", str(value)) else "text"


@dataclass(kw_only=True)
class Widget:
    """The form control of one field.

    Templates receive it. Apps can override templates, so keep the names of its members.
    """

    spec: FieldSpec
    label: str
    kind: str
    # The text of each input, by its name. A translated field has several inputs.
    texts: dict[str, str]
    # A digest of the initial text. The form submits it back, which tells whether the user changed the field.
    was: str = ""
    is_required: bool = False
    is_fixed: bool = False
    errors: list[str] = field(default_factory=list)
    # For a relation, the section that the picker searches.
    target: Section | None = None
    # For a relation or a file, the current value.
    current: Cell | None = None

    @classmethod
    def of(cls, section: Section, spec: FieldSpec, row: Json | None) -> "Widget":
        """Build the widget for a field of a row. `row` is None in the form for a new row."""
        value = row.get(spec.public_name) if row is not None else _default(spec)
        kind = input_kind(spec, value)
        rules = section.model.locales
        if spec.translated and row is not None:
            value = row.get(section.model.companion_of(spec), value)
        if spec.translated and (row is None or section.model.mode_of(spec) != "resolve"):
            translations = value if isinstance(value, dict) else {}
            locales = [*spec.translated.required, *(rules.supported or rules.defaults), *translations]
            kind = "translations"
            texts = {f"{spec.name}.{locale}": translations.get(locale, "") for locale in locales}
            if not rules.supported:
                # Any locale is allowed, so offer two blank inputs for adding one.
                texts |= {f"{spec.name}.+": "", f"{spec.name}.+text": ""}
        else:
            texts = {spec.name: _format_input(kind, value)}
        is_required = row is None and spec.required and spec.name not in section.resource.gate.filled
        widget = cls(spec=spec, label=section.heading(spec), kind=kind, texts=texts, is_required=is_required)
        widget.was = widget._digest()
        return widget

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def text(self) -> str:
        return self.texts.get(self.name, "")

    @property
    def choices(self) -> dict[str, str]:
        labels = {"true": "Yes", "false": "No"} if self.spec.codec.kind is Kind.BOOLEAN else {}
        # A stored value may be from before the choices changed.
        return {text: labels.get(text, text) for text in (*choices_of(self.spec), self.text) if text}

    @property
    def step(self) -> str:
        return "1" if self.spec.codec.kind is Kind.INTEGER else "any"

    @property
    def accept(self) -> str:
        return ",".join(upload.accept) if (upload := self.spec.marker(Upload)) else ""

    def take(self, sent: Mapping[str, str], *, creating: bool) -> Any:
        """Store the submitted text, and return the value to send, or `UNTOUCHED` if it has not changed.

        Raises `ValueError` if the text cannot be parsed.
        """
        was = sent.get(f"_was.{self.name}")
        if self.kind == "translations":
            texts = {name: text for name, text in sent.items() if name.startswith(f"{self.name}.")}
            self.texts = {name: _normalize_newlines(text) for name, text in (texts or self.texts).items()}
        elif self.name in sent or (self.kind == "checkbox" and was is not None):
            text = _normalize_newlines(sent.get(self.name, "false"))
            if self.kind == "checkbox":
                text = "false" if text in ("", "false") else "true"
            self.texts = {self.name: text}
        self.was = was or self.was
        if self._digest() == self.was and not (creating and self.is_required and self.kind == "checkbox"):
            return UNTOUCHED
        return self._parse()

    def _parse(self) -> Any:
        """Convert the widget's text to a value for the request body."""
        spec = self.spec
        text = self.text
        if self.kind == "translations":
            by_locale = {name.removeprefix(f"{self.name}."): text for name, text in self.texts.items()}
            added = {by_locale.pop("+", "").strip(): by_locale.pop("+text", "")}
            translations = {locale: text for locale, text in (by_locale | added).items() if text}
            return None if spec.column.nullable and not translations else translations
        if not text:
            is_text = self.kind in ("text", "textarea") and spec.codec.kind is Kind.TEXT
            return "" if is_text and not spec.column.nullable else None
        if self.kind == "json":
            try:
                decode_json(text.encode(), 64)
            except ApiError as error:
                raise ValueError(error.message.replace("the body", "This")) from None
            return json.loads(text)
        # A decimal stays text, so that no digit is lost. Other numeric fields may accept only numbers.
        if self.kind == "number" and spec.codec.kind is not Kind.DECIMAL:
            with suppress(ValueError):
                if spec.codec.kind is Kind.INTEGER:
                    return int(text)
                return number if math.isfinite(number := float(text)) else text
        if self.kind == "datetime-local" and spec.codec.aware:
            with suppress(ValueError):
                return in_utc(datetime.fromisoformat(text), aware=True).isoformat()
        return choices_of(spec).get(text, text)

    def _digest(self) -> str:
        texts = [(name, _normalize(self.kind, text)) for name, text in sorted(self.texts.items()) if text]
        return hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:16]


def _default(spec: FieldSpec) -> Any:
    if spec.info.default is PydanticUndefined or not spec.readable:
        return None
    return to_jsonable_python(spec.info.default, fallback=str)


def _format_input(kind: str, value: Any) -> str:
    """Format a value as the text of an input."""
    if kind == "checkbox":
        return "true" if value else "false"
    if value is None or kind in ("file", "password"):
        return ""
    if kind == "json" or isinstance(value, dict | list):
        return json.dumps(value, indent=2, ensure_ascii=False)
    return _normalize(kind, value if isinstance(value, str) else json.dumps(value))


def _normalize(kind: str, text: str) -> str:
    """Normalize an input's text, so that an unchanged value compares equal when it is submitted.

    A browser drops seconds that are zero, and shows no fractions of a second.
    """
    with suppress(ValueError):
        if kind == "datetime-local":
            return in_utc(datetime.fromisoformat(text), aware=False).isoformat(timespec="seconds")
        if kind == "time":
            return time.fromisoformat(text).replace(tzinfo=None).isoformat(timespec="seconds")
    return _normalize_newlines(text)


def _normalize_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
