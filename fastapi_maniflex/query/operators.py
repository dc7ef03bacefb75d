"""The filter operators, and the kinds of column that each one fits."""

from enum import StrEnum, auto

from fastapi_maniflex.model.types.kinds import Kind


class Operator(StrEnum):
    """A filter's comparison. Its value is the name that `?filter=field:operator:value` uses."""

    EQ = auto()
    NEQ = auto()
    GT = auto()
    GTE = auto()
    LT = auto()
    LTE = auto()
    BETWEEN = auto()
    IN = auto()
    NOT_IN = auto()
    LIKE = auto()
    ILIKE = auto()
    CONTAINS = auto()
    STARTS_WITH = auto()
    ENDS_WITH = auto()
    HAS = auto()
    IS_NULL = auto()
    NOT_NULL = auto()


OPERATORS_BY_NAME = {operator.value: operator for operator in Operator} | {"ne": Operator.NEQ}

NULL_TESTS = (Operator.IS_NULL, Operator.NOT_NULL)
LIST_OPERATORS = (Operator.IN, Operator.NOT_IN)
MULTI_VALUED = (*LIST_OPERATORS, Operator.BETWEEN)
PATTERN_OPERATORS = (
    Operator.LIKE,
    Operator.ILIKE,
    Operator.CONTAINS,
    Operator.STARTS_WITH,
    Operator.ENDS_WITH,
)

_EQUALITY = (Operator.EQ, Operator.NEQ, *LIST_OPERATORS, *NULL_TESTS)
_ORDERED = (*_EQUALITY, Operator.GT, Operator.GTE, Operator.LT, Operator.LTE, Operator.BETWEEN)

OPERATORS_FOR: dict[Kind, tuple[Operator, ...]] = {
    Kind.TEXT: (*_ORDERED, *PATTERN_OPERATORS),
    **dict.fromkeys((Kind.INTEGER, Kind.FLOAT, Kind.DECIMAL, Kind.UUID), _ORDERED),
    **dict.fromkeys((Kind.DATETIME, Kind.DATE, Kind.TIME, Kind.DURATION), _ORDERED),
    **dict.fromkeys((Kind.BOOLEAN, Kind.ENUM, Kind.OTHER), _EQUALITY),
    **dict.fromkeys((Kind.JSON, Kind.ARRAY), (Operator.HAS, *NULL_TESTS)),
    Kind.BYTES: NULL_TESTS,
}
# The value under a key in a JSON column may be of any type.
OPERATORS_FOR_KEY = (*OPERATORS_FOR[Kind.TEXT], Operator.HAS)
# The null test that an operator stands for when its value is null.
NULL_TEST_FOR = {Operator.EQ: Operator.IS_NULL, Operator.NEQ: Operator.NOT_NULL}
