"""Features that derive or drop a field's value during a write."""

import inspect
import re
import secrets
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from typing import Any

from fastapi_maniflex.access.permissions import ReadableBy
from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.feature_support.field_features import (
    FieldFeature,
    FieldRule,
    RowCondition,
    is_among,
    parse_operations_option,
    value_problems,
)
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.locales import NO_PREFERENCE, resolve_translation
from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.mixins import utc_now
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import WITH_BODY, Operation, Operations
from fastapi_maniflex.pipeline.writes.rules import Change
from fastapi_maniflex.routing.registration import Registration

_MAX_SLUG_LENGTH = 200
# Latin letters that Unicode does not decompose into a base letter and an accent.
_PLAIN_LETTERS = str.maketrans(
    {"æ": "ae", "ð": "d", "đ": "d", "ı": "i", "ł": "l", "ø": "o", "œ": "oe", "þ": "th"}
)


class Slugify(FieldRule):
    """Gives a new row a slug made from another field, unless the row already has one."""

    def __init__(self, source: str, target: str = "slug") -> None:
        super().__init__(source, target)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        source, target = (model.fields[name] for name in self._fields)
        if not (source.codec.kind is Kind.TEXT or source.translated) or target.codec.kind is not Kind.TEXT:
            yield "needs two text fields"
        if source.marker(Encrypted) and not target.marker(Encrypted):
            yield f"would store {source.name}, which is encrypted, as plaintext. Encrypt {target.name} too"
        source_rule = source.marker(ReadableBy)
        target_rule = target.marker(ReadableBy)
        if target.readable and not source.readable:
            yield f"would show {source.name}, which clients cannot read, in {target.name}. Use another source"
        elif target.readable and source_rule and not (target_rule and target_rule._is_like(source_rule)):
            yield f"would show {source.name} in {target.name}. Give both the same ReadableBy"

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        super()._add_to(registration, model)
        registration.extensions.filled.add(self._fields[1])

    async def _derive(self, change: Change) -> None:
        model = change.ctx.resource.model
        source, target = (model.fields[name] for name in self._fields)
        is_provided = target.name in change.sent and change.values.get(target.name)
        if change.operation is Operation.CREATE and not is_provided:
            text: Any = change.values.get(source.name) or ""
            if source.translated:
                locales = model.locales.chain(NO_PREFERENCE, source.translated)
                text = resolve_translation(text or {}, locales) or ""
            slug = _slugify(str(text)) or secrets.token_hex(4)
            change.values[target.name] = slug[: target.codec.sql_type.length or _MAX_SLUG_LENGTH].rstrip("-")


def _slugify(text: str) -> str:
    """Convert text to a slug. Latin letters lose their accents, and other scripts keep theirs."""
    letters: list[str] = []
    decomposed = unicodedata.normalize("NFKD", text[: 10 * _MAX_SLUG_LENGTH])
    for letter in decomposed.casefold().translate(_PLAIN_LETTERS):
        if letter.isalnum():
            letters.append(letter)
        elif unicodedata.category(letter).startswith("M"):
            if letters and not letters[-1].isascii():
                letters.append(letter)
        elif letter not in "'’":
            letters.append("-")
    return unicodedata.normalize("NFC", re.sub("-+", "-", "".join(letters)).strip("-"))


class SetField(FieldRule):
    """Sets a field to a value, or to the result of a function of `ctx`. A client's value is ignored."""

    def __init__(self, field: str, value: Any, *, operations: Operations = WITH_BODY) -> None:
        super().__init__(field)
        self._value = value
        self._operations = parse_operations_option("SetField", operations, WITH_BODY)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        return value_problems(model.fields[self._fields[0]], [] if callable(self._value) else [self._value])

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        super()._add_to(registration, model)
        if Operation.CREATE in self._operations:
            registration.extensions.filled.add(self._fields[0])
        # A client may never choose this value, not even in an operation where the rule does not set it.
        registration.extensions.stripped.update(self._fields)

    async def _derive(self, change: Change) -> None:
        ctx = change.ctx
        name = self._fields[0]
        # A nested child is given its foreign key by the parent, and the client chose that parent.
        is_linked = change.from_client and ctx.row_operation is not None and name in ctx.row_operation.forced
        if change.operation in self._operations and (is_linked or name not in change.sent):
            value = self._value(ctx) if callable(self._value) else deepcopy(self._value)
            if inspect.isawaitable(value):
                value = await value
            field = ctx.resource.model.fields[name]
            if is_linked and not is_among(field, value, [change.values[name]]):
                raise validation_failed([(error_name(field), "The server chooses this parent")])
            change.values[name] = value


class StripField(FieldFeature):
    """Drops fields from a client's body. With `mfx.use`, each is dropped from every model that has it."""

    def __init__(self, field: str, *more: str) -> None:
        super().__init__(field, *more)

    def _applies_to(self, model: ModelSpec) -> bool:
        return any(name in model.fields for name in self._fields)

    def _matches_no_model(self, models: Sequence[ModelSpec]) -> bool:
        return not all(any(name in model.fields for model in models) for name in self._fields)

    def _install_shared(self, registration: Registration) -> None:
        if (model := registration.model) is not None:
            self._add_to(registration, model)

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        registration.extensions.stripped.update(model.fields.keys() & self._fields)


class TimestampWhen(FieldRule):
    """Sets a field to the current time when a row starts to meet a condition.

    An example is `TimestampWhen("paid_at", status="paid")`.
    """

    def __init__(self, field: str, test: Callable[[Row], Any] | None = None, /, **values: Any) -> None:
        super().__init__(field, *values)
        self._condition = RowCondition("TimestampWhen", test, values)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        if model.fields[self._fields[0]].codec.kind is not Kind.DATETIME:
            yield f"needs a datetime, and {self._fields[0]} is not one"
        yield from self._condition.problems(model)

    async def _derive(self, change: Change) -> None:
        model = change.ctx.resource.model
        was_met = change.stored is not None and self._condition.matches(model, change.stored)
        if change.operation in WITH_BODY and not was_met and self._condition.matches(model, change.row):
            change.values[self._fields[0]] = utc_now()
