"""Compares text exactly. MySQL's usual collations take `Acme`, `acme` and `acmé ` for the same."""

from typing import Any

from sqlalchemy import BinaryExpression, Boolean, String, Text, cast, type_coerce
from sqlalchemy.dialects import mysql
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql import operators

from fastapi_maniflex.model.types.kinds import unwrap


class _ExactlyEqual(BinaryExpression[bool]):
    inherit_cache = True


@compiles(_ExactlyEqual, "mysql", "mariadb")
def _compile_exactly_equal(element: _ExactlyEqual, compiler: Any, **options: Any) -> str:
    left, right = (compiler.process(side, **options) for side in (element.left, element.right))
    # The first comparison can use an index, and the second decides.
    exact = [
        f"CAST(CONVERT({compiler.process(side, **options)} USING utf8mb4) AS BINARY)"
        for side in (element.left, element.right)
    ]
    return f"({left} = {right} AND {exact[0]} = {exact[1]})"


def exactly_equal(column: Any, value: Any) -> Any:
    """Return the condition that a column equals a value, whatever its collation. Scopes compare this way."""
    condition = column == value
    if value is None or not isinstance(unwrap(column.type)[0], String):
        return condition
    return _ExactlyEqual(condition.left, condition.right, operators.eq, type_=Boolean(), negate=operators.ne)


def as_exact_text(value: Any) -> Any:
    """Return a value as text that MySQL compares by code point."""
    return type_coerce(cast(value, mysql.CHAR(charset="utf8mb4")), Text).collate("utf8mb4_bin")
