"""Parses a client's SQL, and refuses all syntax that is not on the list."""

from sqlglot import Dialect, exp
from sqlglot.errors import SqlglotError
from sqlglot.tokenizer_core import Token, TokenType

from fastapi_maniflex.errors import ApiError, invalid_query, quoted
from fastapi_maniflex.limits import Limits

_MAX_BRACKETS, _MAX_DEPTH = 8, 32
_GRAMMAR = Dialect.get_or_raise(None)
_SIGNS = {"(", ")", ",", "?", "+", "-", "*", "/", "=", "<>", "!=", "<", "<=", ">", ">="}
_WORDS = {"AND", "OR", "NOT", "IS", "NULL", "TRUE", "FALSE", "IN", "BETWEEN", "LIKE", "ILIKE", "FROM"}
_WORDS |= {"INTERVAL", "CURRENT_DATE", "CURRENT_TIMESTAMP"}
_FUNCTIONS = ("AGE", "CONCAT", "EXTRACT", "LOWER", "NOW")
_DATA = (TokenType.STRING, TokenType.NUMBER, TokenType.IDENTIFIER)
# What a node may have. Anything else would be a meaning that is dropped.
_ARGUMENTS = {"this", "expression", "expressions", "low", "high", "unit", "is_string", "quoted", "safe"}


def refused(what: str) -> ApiError:
    return invalid_query(f"the SQL is refused: {what}")


def parse(sql: str, limits: Limits) -> exp.Expr:
    if len(sql) > limits.sql_length:
        raise refused(f"it may have at most {limits.sql_length} characters")
    try:
        tokens = _GRAMMAR.tokenize(sql)
        _screen(tokens)
        (tree,) = _GRAMMAR.parser().parse(tokens, sql)
    except (SqlglotError, ValueError, RecursionError):
        tree = None
    if tree is None:
        raise refused(f"{quoted(sql)} is not one whole expression")
    for node in tree.walk():
        allowed = _ARGUMENTS | ({"negate"} if isinstance(node, exp.Like | exp.ILike) else set())
        if any(value and name not in allowed for name, value in node.args.items()):
            raise refused(f"this form of {node.key.upper()} is not allowed")
        if node.depth > _MAX_DEPTH:
            raise refused(f"it may be nested at most {_MAX_DEPTH} deep")
    return tree


def _screen(tokens: list[Token]) -> None:
    """The parser then meets only the little grammar that is allowed. Any other word is a column's name."""
    depth = 0
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        word = token.text.upper()
        if token.token_type in _DATA and following and following.token_type is TokenType.L_PAREN:
            raise refused(f"{quoted(token.text)} is not a function")
        if token.token_type in _DATA or word in _WORDS:
            continue
        depth += (word == "(") - (word == ")")
        if depth > _MAX_BRACKETS:
            raise refused(f"brackets may be nested at most {_MAX_BRACKETS} deep")
        if word in _SIGNS:
            continue
        if not word.isidentifier():
            raise refused(f"{quoted(token.text)} is not allowed")
        if following and following.token_type is TokenType.L_PAREN and word not in _FUNCTIONS:
            raise refused(f"there is no function {quoted(token.text)}; choose from: {', '.join(_FUNCTIONS)}")
        token.token_type = TokenType.VAR
