"""Parses a client's SQL expression, and rejects any syntax that is not on an allowlist."""

from typing import Any

from sqlglot import Dialect, Token, TokenType, exp
from sqlglot.errors import SqlglotError

from fastapi_maniflex.errors import ApiError, invalid_query, quoted
from fastapi_maniflex.limits import Limits

_MAX_BRACKETS = 8
_MAX_DEPTH = 32
_GRAMMAR = Dialect.get_or_raise(None)
_SYMBOLS = {"(", ")", ",", "?", "+", "-", "*", "/", "=", "<>", "!=", "<", "<=", ">", ">="}
_KEYWORDS = {"AND", "OR", "NOT", "IS", "NULL", "TRUE", "FALSE", "IN", "BETWEEN", "LIKE", "ILIKE", "FROM"}
_KEYWORDS |= {"INTERVAL", "CURRENT_DATE", "CURRENT_TIMESTAMP"}
# These are keywords only in SQL that has a CASE, so that a column can still be called `end`.
_CASE_KEYWORDS = {"CASE", "WHEN", "THEN", "ELSE", "END"}
_FUNCTIONS = ("AGE", "COALESCE", "CONCAT", "DATE_TRUNC", "EXTRACT", "LOWER", "NOW", "UPPER")
_VALUE_TOKENS = (TokenType.STRING, TokenType.NUMBER, TokenType.IDENTIFIER)
# The arguments that a node may have. The builder would silently ignore the meaning of any other.
_ARGUMENTS = {"this", "expression", "expressions", "low", "high", "unit", "is_string", "quoted", "safe"}
_MORE_ARGUMENTS: dict[Any, set[str]] = {
    exp.Like: {"negate"},
    exp.ILike: {"negate"},
    exp.Case: {"ifs", "default"},
    exp.If: {"true"},
}


def invalid_sql(reason: str) -> ApiError:
    return invalid_query(f"the SQL is refused: {reason}")


def parse(sql: str, limits: Limits) -> "exp.Expr":
    """Return the syntax tree of one expression. Raise 400 if it is malformed, too large or not allowed."""
    if len(sql) > limits.sql_length:
        raise invalid_sql(f"it may have at most {limits.sql_length} characters")
    try:
        tokens = _GRAMMAR.tokenize(sql)
        _check_tokens(tokens)
        (tree,) = _GRAMMAR.parser().parse(tokens, sql)
    except (SqlglotError, ValueError, RecursionError):
        tree = None
    if tree is None:
        raise invalid_sql(f"{quoted(sql)} is not one whole expression")
    for node in tree.walk():
        allowed = _ARGUMENTS | _MORE_ARGUMENTS.get(type(node), set())
        if any(value and name not in allowed for name, value in node.args.items()):
            raise invalid_sql(f"this form of {node.key.upper()} is not allowed")
        if node.depth > _MAX_DEPTH:
            raise invalid_sql(f"it may be nested at most {_MAX_DEPTH} deep")
    return tree


def _check_tokens(tokens: list[Token]) -> None:
    """Reject tokens outside the allowed grammar, so that the parser never sees them.

    Any other word is marked as a column name, even if it is an SQL keyword.
    """
    depth = 0
    words = {token.text.upper() for token in tokens if token.token_type not in _VALUE_TOKENS}
    keywords = _KEYWORDS | _CASE_KEYWORDS if words >= {"CASE", "WHEN"} else _KEYWORDS
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        word = token.text.upper()
        if token.token_type in _VALUE_TOKENS and following and following.token_type is TokenType.L_PAREN:
            raise invalid_sql(f"{quoted(token.text)} is not a function")
        if token.token_type in _VALUE_TOKENS or word in keywords:
            continue
        depth += (word == "(") - (word == ")")
        if depth > _MAX_BRACKETS:
            raise invalid_sql(f"brackets may be nested at most {_MAX_BRACKETS} deep")
        if word in _SYMBOLS:
            continue
        if not word.isidentifier():
            raise invalid_sql(f"{quoted(token.text)} is not allowed")
        if following and following.token_type is TokenType.L_PAREN and word not in _FUNCTIONS:
            raise invalid_sql(
                f"there is no function {quoted(token.text)}; choose from: {', '.join(_FUNCTIONS)}"
            )
        token.token_type = TokenType.VAR
