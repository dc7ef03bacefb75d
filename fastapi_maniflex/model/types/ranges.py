"""Describes PostgreSQL's range types."""

from typing import Any, NamedTuple

from sqlalchemy import types
from sqlalchemy.dialects import postgresql


class RangeType(NamedTuple):
    """The name of a range type, which is also that of its constructor, and the type of its bounds."""

    name: str
    bound: types.TypeEngine[Any]


_RANGE_TYPES = {
    (postgresql.INT4RANGE, postgresql.INT4MULTIRANGE): RangeType("int4range", types.Integer()),
    (postgresql.INT8RANGE, postgresql.INT8MULTIRANGE): RangeType("int8range", types.BigInteger()),
    (postgresql.NUMRANGE, postgresql.NUMMULTIRANGE): RangeType("numrange", types.Numeric()),
    (postgresql.DATERANGE, postgresql.DATEMULTIRANGE): RangeType("daterange", types.Date()),
    (postgresql.TSRANGE, postgresql.TSMULTIRANGE): RangeType("tsrange", types.DateTime()),
    (postgresql.TSTZRANGE, postgresql.TSTZMULTIRANGE): RangeType("tstzrange", types.DateTime(timezone=True)),
}


def range_type_of(sql_type: types.TypeEngine[Any]) -> RangeType | None:
    """Return the range type of a range or multirange column, or None for any other."""
    return next((each for classes, each in _RANGE_TYPES.items() if isinstance(sql_type, classes)), None)
