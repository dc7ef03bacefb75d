"""Gives the errors of MySQL and MariaDB the SQLSTATE that PostgreSQL has for the same cause."""

import re

_STATES = {
    "08001": (2002, 2003, 2005, 2006, 2013, 2055, 4031),  # The connection failed, or was closed.
    "22000": (
        1264,
        1265,
        1267,
        1270,
        1271,
        1292,
        1300,
        1366,
        1367,
        1406,
        1525,
        1690,
        3140,
        3143,
        3157,
        3854,
        3988,
    ),
    "23502": (1048, 1364),
    "23503": (1216, 1217, 1451, 1452),
    "23505": (1022, 1062, 1586),
    "23514": (3819, 4025),
    "25006": (1290, 1792, 1836),
    "28000": (1044, 1045),
    "3D000": (1049,),
    "40001": (1020, 1213),
    "44000": (1369,),
    "53000": (1021, 1040, 1114, 1203),
    "54000": (1118, 1153, 3636),
    "55P03": (1205,),
    "57014": (1317, 1969, 3024),
    "57P01": (1053, 1927),
    "P0001": (1644,),
}
_BY_NUMBER = {number: state for state, numbers in _STATES.items() for number in numbers}
_WRITTEN_TABLE = re.compile(r"(?:INSERT INTO|UPDATE) (?:\S+\.)?(?:`([^`]+)`|(\w+))")
_SUBJECTS = {
    "23502": r"(?:Column|Field) '(.+?)'",
    "23503": r"FOREIGN KEY \((.+?)\)",
    "23505": r"for key '(?:[^']*\.)?([^']*)'$",
    "23514": r"(?:CONSTRAINT|constraint) [`'](.+?)[`']",
}


def parse(number: int, message: str, statement: str) -> tuple[str, str | None, str]:
    """Return an error's SQLSTATE, the table that was written, and the columns or the index that it names."""
    state = _BY_NUMBER.get(number, "XX000")
    table = _WRITTEN_TABLE.match(statement)
    subject = re.search(_SUBJECTS[state], message) if state in _SUBJECTS else None
    return state, table and (table[1] or table[2]), subject[1] if subject else ""
