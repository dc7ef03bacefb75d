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
    NOT_CONTAINS = auto()
    STARTS_WITH = auto()
    ENDS_WITH = auto()
    HAS = auto()
    HAS_ANY = auto()
    HAS_ALL = auto()
    OVERLAPS = auto()
    ON = auto()
    IS_NULL = auto()
    NOT_NULL = auto()
    EQ_FIELD = auto()
    NEQ_FIELD = auto()
    GT_FIELD = auto()
    GTE_FIELD = auto()
    LT_FIELD = auto()
    LTE_FIELD = auto()


OPERATORS_BY_NAME = {operator.value: operator for operator in Operator}
OPERATORS_BY_NAME |= {"ne": Operator.NEQ, "ne_field": Operator.NEQ_FIELD}

NULL_TESTS = (Operator.IS_NULL, Operator.NOT_NULL)
LIST_OPERATORS = (Operator.IN, Operator.NOT_IN)
ITEM_OPERATORS = (Operator.HAS, Operator.HAS_ANY, Operator.HAS_ALL)
RANGE_OPERATORS = (Operator.OVERLAPS, Operator.CONTAINS)
MULTI_VALUED = (*LIST_OPERATORS, Operator.BETWEEN, Operator.HAS_ANY, Operator.HAS_ALL)
# The operators whose value names another field, each with the comparison that it makes.
FIELD_COMPARISONS = {
    Operator.EQ_FIELD: Operator.EQ,
    Operator.NEQ_FIELD: Operator.NEQ,
    Operator.GT_FIELD: Operator.GT,
    Operator.GTE_FIELD: Operator.GTE,
    Operator.LT_FIELD: Operator.LT,
    Operator.LTE_FIELD: Operator.LTE,
}
PATTERN_OPERATORS = (
    Operator.LIKE,
    Operator.ILIKE,
    Operator.CONTAINS,
    Operator.NOT_CONTAINS,
    Operator.STARTS_WITH,
    Operator.ENDS_WITH,
)

_EQUALITY = (Operator.EQ, Operator.NEQ, *LIST_OPERATORS, *NULL_TESTS)
_ORDERED = (*_EQUALITY, Operator.GT, Operator.GTE, Operator.LT, Operator.LTE, Operator.BETWEEN)

OPERATORS_FOR: dict[Kind, tuple[Operator, ...]] = {
    Kind.TEXT: (*_ORDERED, *PATTERN_OPERATORS),
    **dict.fromkeys((Kind.INTEGER, Kind.FLOAT, Kind.DECIMAL, Kind.UUID), _ORDERED),
    **dict.fromkeys((Kind.DATETIME, Kind.DATE), (*_ORDERED, Operator.ON)),
    **dict.fromkeys((Kind.TIME, Kind.DURATION), _ORDERED),
    **dict.fromkeys((Kind.BOOLEAN, Kind.ENUM, Kind.BYTES, Kind.OTHER), _EQUALITY),
    **dict.fromkeys((Kind.JSON, Kind.ARRAY), (*ITEM_OPERATORS, *NULL_TESTS)),
}
# The value under a key in a JSON column may be of any type.
OPERATORS_FOR_KEY = (*OPERATORS_FOR[Kind.TEXT], *ITEM_OPERATORS)
# The null test that an operator stands for when its value is null.
NULL_TEST_FOR = {Operator.EQ: Operator.IS_NULL, Operator.NEQ: Operator.NOT_NULL}
