"""Converts a spreadsheet cell to the value that a JSON body would have for its field."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, Literal, get_args, get_origin

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.model.input.strict_json import decode_json
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import NUMBERS, TIMES, Kind
from fastapi_maniflex.model.types.odd_values import NON_FINITE, ODD_TIME
from fastapi_maniflex.sheets.dates import read_datetime, read_time
from fastapi_maniflex.sheets.numbers import read_number
from fastapi_maniflex.sheets.tables import UnreadableCell

# Read from a cell with no value, so that the field keeps its default or its stored value.
ABSENT: Any = object()

_TRUE = (
    *("true", "t", "yes", "y", "1", "1.0", "on", "x", "✓", "✔"),
    *("wahr", "ja", "vrai", "oui", "verdadero", "sí", "si", "sim", "vero", "waar"),
)
_FALSE = (
    *("false", "f", "no", "n", "0", "0.0", "off"),
    *("falsch", "nein", "faux", "non", "falso", "não", "onwaar", "nee"),
)
_NULLS = ("", "null", "none", "n/a", "na", "nan", "-", "—", "\\n")
_EXACT_BELOW = 10**15


@dataclass(frozen=True, kw_only=True, slots=True)
class CellReader:
    """Converts the cells of one column."""

    field: FieldSpec
    # Whether the column holds a translated field's whole map.
    is_map: bool = False
    # The decimal mark and the order of day, month and year are None where they are not known.
    decimal: str | None
    point_is_usual: bool
    dates: str | None
    century: int | None
    # How deep a JSON value may be nested.
    depth: int

    def read(self, cell: Any) -> Any:
        """Return the cell's value, or `ABSENT`. Raise `ValueError` with a message for the client."""
        if isinstance(cell, UnreadableCell):
            raise ValueError(cell.reason)
        kind = self.field.codec.kind
        is_text = kind is Kind.TEXT or (self.field.translated is not None and not self.is_map)
        is_null = (
            isinstance(cell, str)
            and not (is_text or kind is Kind.BYTES)
            and cell.strip().lower() in _NULLS
            and self._choice(cell) is None
        )
        if cell is None or is_null:
            return self._blank()
        if isinstance(cell, str) and _is_odd(kind, cell):
            # The write accepts such a value only if it is stored already.
            return cell
        if kind in NUMBERS:
            return self._number(cell)
        readers: dict[Kind, Callable[[Any], Any]] = {
            Kind.BOOLEAN: _boolean,
            Kind.DATE: self._date,
            Kind.DATETIME: self._datetime,
            Kind.TIME: _time,
            Kind.JSON: self._json,
            Kind.ARRAY: self._json,
        }
        if kind in readers:
            return readers[kind](cell)
        if kind is Kind.DURATION and isinstance(cell, timedelta):
            return cell
        text = _text(cell)
        codec = self.field.codec
        if (
            kind is Kind.OTHER
            and codec.has_custom_type
            and codec.python_type is not str
            and text[:1] in ("{", "[")
        ):
            with suppress(ValueError):
                return self._json(text)
        if (choice := self._choice(text)) is not None:
            return choice
        return text if is_text else text.strip()

    def _blank(self) -> Any:
        """Return the value of an empty cell."""
        field = self.field
        # A secret is never exported, so its blank cell must not wipe it.
        if self.is_map or not field.readable:
            return ABSENT
        if field.column.nullable:
            return None
        return "" if field.info.default == "" else ABSENT

    def _choice(self, text: str) -> Any:
        """Return the enum or `Literal` value that the text names, ignoring case, or None if there is none."""
        codec = self.field.codec
        if codec.kind is Kind.ENUM:
            choices = {name: getattr(value, "value", value) for name, value in codec.choices.items()}
        elif get_origin(codec.python_type) is Literal:
            choices = {str(value): value for value in get_args(codec.python_type)}
        else:
            return None
        matches = [value for name, value in choices.items() if name.casefold() == text.strip().casefold()]
        return choices.get(text, matches[0] if len(matches) == 1 else None)

    def _number(self, cell: Any) -> Any:
        kind = self.field.codec.kind
        if isinstance(cell, str):
            number = read_number(
                cell, self.decimal, whole=kind is Kind.INTEGER, point_is_usual=self.point_is_usual
            )
        elif type(cell) in (int, float):
            # A spreadsheet keeps 15 digits. Any further ones are floating-point noise.
            number = Decimal(repr(cell) if kind is Kind.FLOAT else _text(cell))
        else:
            raise ValueError("This is not a number")
        if kind is not Kind.INTEGER:
            return float(number) if kind is Kind.FLOAT else number
        if number != number.to_integral_value():
            raise ValueError("This is not a whole number")
        return int(number)

    def _datetime(self, cell: Any) -> datetime:
        if isinstance(cell, date):
            return cell if isinstance(cell, datetime) else datetime.combine(cell, time())
        return read_datetime(_text(cell), self.dates, self.century)

    def _date(self, cell: Any) -> date:
        moment = self._datetime(cell)
        if moment.time() != time():
            raise ValueError("This field takes a date, and the time would be lost")
        return moment.date()

    def _json(self, cell: Any) -> Any:
        """Parse a JSON cell. A translated field also accepts plain text."""
        text = _text(cell)
        accepts_text = self.field.translated is not None and not self.is_map
        try:
            value = decode_json(text.encode(), self.depth)
        except ApiError as error:
            if accepts_text:
                return text
            raise ValueError(error.message.replace("the body", "This")) from None
        return text if accepts_text and not isinstance(value, dict) else value


def _is_odd(kind: Kind, cell: str) -> bool:
    """Return whether a cell is what an export has for a stored value that Python cannot hold."""
    return cell in NON_FINITE if kind in NUMBERS else kind in TIMES and bool(ODD_TIME.fullmatch(cell))


def _text(cell: Any) -> str:
    """Return a cell's text as a spreadsheet would show it."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | float):
        if not abs(cell) < _EXACT_BELOW:
            raise ValueError(
                "A spreadsheet keeps 15 digits of a number, so some are lost. Format its column as text"
            )
        return f"{Decimal(f'{cell:.15g}'):f}"
    if isinstance(cell, datetime) and cell.time() == time():
        return cell.date().isoformat()
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


def _boolean(cell: Any) -> bool:
    text = _text(cell).strip().casefold()
    if text not in (*_TRUE, *_FALSE):
        raise ValueError("This is neither true nor false")
    return text in _TRUE


def _time(cell: Any) -> time:
    return cell if isinstance(cell, time) else read_time(_text(cell))
