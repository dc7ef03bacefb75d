"""A field's control in a form: what it shows, and what a change to it means."""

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
from fastapi_maniflex.model.markers import Upload
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.codec import in_utc
from fastapi_maniflex.model.types.kinds import NUMBERS, Kind
from fastapi_maniflex.pipeline.http.body import decode_json
from fastapi_maniflex.query.values import as_text

# A control that was left as it was.
UNTOUCHED: Any = object()

_LONG = re.compile(r"body|bio|comment|content|description|message|notes?|summary|text")
_LONGEST_LINE = 300
_KINDS = {
    Kind.DATE: "date",
    Kind.DATETIME: "datetime-local",
    Kind.TIME: "time",
    Kind.JSON: "json",
    Kind.ARRAY: "json",
}


def choices_of(spec: FieldSpec) -> dict[str, Any]:
    """Each option's text, and its value in a body."""
    storage = spec.codec
    if storage.kind is Kind.ENUM:
        return {name: getattr(value, "value", value) for name, value in storage.choices.items()}
    if get_origin(storage.python_type) is Literal:
        return {as_text(each): each for each in get_args(storage.python_type) if each is not None}
    return {"true": True, "false": False} if storage.kind is Kind.BOOLEAN else {}


def kind_of(spec: FieldSpec, value: Any = None) -> str:
    storage = spec.codec
    if storage.kind is Kind.BOOLEAN and not spec.column.nullable and spec.readable:
        return "checkbox"
    if spec.marker(Upload) or choices_of(spec):
        return "file" if spec.marker(Upload) else "select"
    if storage.kind in NUMBERS:
        return "number"
    if storage.kind in _KINDS and not spec.translated:
        return _KINDS[storage.kind]
    if not spec.readable:
        return "password"
    length = getattr(storage.sql_type, "length", None)
    is_long = (
        length > _LONGEST_LINE if length else isinstance(storage.sql_type, Text) or _LONG.fullmatch(spec.name)
    )
    # A line would drop the breaks in its value.
    return "textarea" if is_long or re.search(r"[\r\n]", str(value)) else "text"


@dataclass(kw_only=True)
class Widget:
    spec: FieldSpec
    label: str
    kind: str
    # By the name of each input. Translations have several.
    texts: dict[str, str]
    # A digest of what the form first showed, which travels with it.
    was: str = ""
    is_required: bool = False
    is_fixed: bool = False
    errors: list[str] = field(default_factory=list)
    # For a relation, the section to search, and for that or a file what is there now.
    target: Section | None = None
    current: Cell | None = None

    @classmethod
    def of(cls, section: Section, spec: FieldSpec, row: Json | None) -> "Widget":
        """`row` is None in the form for a new one."""
        value = row.get(spec.public_name) if row is not None else _default(spec)
        kind, rules = kind_of(spec, value), section.model.locales
        if spec.translated and row is not None:
            value = row.get(section.model.companion_of(spec), value)
        if spec.translated and (row is None or section.model.mode_of(spec) != "resolve"):
            known = value if isinstance(value, dict) else {}
            locales = [*spec.translated.required, *(rules.supported or rules.defaults), *known]
            kind, texts = "translations", {f"{spec.name}.{each}": known.get(each, "") for each in locales}
            texts |= {} if rules.supported else {f"{spec.name}.+": "", f"{spec.name}.+text": ""}
        else:
            texts = {spec.name: _spelled(kind, value)}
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
        return {each: labels.get(each, each) for each in (*choices_of(self.spec), self.text) if each}

    @property
    def step(self) -> str:
        return "1" if self.spec.codec.kind is Kind.INTEGER else "any"

    @property
    def accept(self) -> str:
        return ",".join(upload.accept) if (upload := self.spec.marker(Upload)) else ""

    def take(self, sent: Mapping[str, str], *, creating: bool) -> Any:
        """Keeps what was typed, and gives the value to send. Raises `ValueError`."""
        was = sent.get(f"_was.{self.name}")
        if self.kind == "translations":
            given = {name: text for name, text in sent.items() if name.startswith(f"{self.name}.")}
            self.texts = {name: _lines(text) for name, text in (given or self.texts).items()}
        elif self.name in sent or (self.kind == "checkbox" and was is not None):
            text = _lines(sent.get(self.name, "false"))
            self.texts = {
                self.name: ("false" if text in ("", "false") else "true") if self.kind == "checkbox" else text
            }
        self.was = was or self.was
        if self._digest() == self.was and not (creating and self.is_required and self.kind == "checkbox"):
            return UNTOUCHED
        return self._value(creating)

    def _value(self, creating: bool) -> Any:
        spec, text = self.spec, self.text
        if self.kind == "translations":
            given = {name.removeprefix(f"{self.name}."): text for name, text in self.texts.items()}
            added = {given.pop("+", "").strip(): given.pop("+text", "")}
            return {locale: text for locale, text in (given | added).items() if text} or (
                None if spec.column.nullable else {}
            )
        if not text:
            return (
                ""
                if self.kind in ("text", "textarea")
                and spec.codec.kind is Kind.TEXT
                and not spec.column.nullable
                else None
            )
        if self.kind == "json":
            try:
                decode_json(text.encode(), 64)
            except ApiError as error:
                raise ValueError(error.message.replace("the body", "This")) from None
            return json.loads(text)
        # As text, so that no digit is lost, unless the class takes only numbers.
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
        texts = [(name, _comparable(self.kind, text)) for name, text in sorted(self.texts.items()) if text]
        return hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:16]


def _default(spec: FieldSpec) -> Any:
    default = spec.info.default
    return (
        None
        if default is PydanticUndefined or not spec.readable
        else to_jsonable_python(default, fallback=str)
    )


def _spelled(kind: str, value: Any) -> str:
    if kind == "checkbox":
        return "true" if value else "false"
    if value is None or kind in ("file", "password"):
        return ""
    if kind == "json" or isinstance(value, dict | list):
        return json.dumps(value, indent=2, ensure_ascii=False)
    return _comparable(kind, value if isinstance(value, str) else json.dumps(value))


def _comparable(kind: str, text: str) -> str:
    """A browser drops seconds that are zero, and shows no fraction of one."""
    with suppress(ValueError):
        if kind == "datetime-local":
            return in_utc(datetime.fromisoformat(text), aware=False).isoformat(timespec="seconds")
        if kind == "time":
            return time.fromisoformat(text).replace(tzinfo=None).isoformat(timespec="seconds")
    return _lines(text)


def _lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
