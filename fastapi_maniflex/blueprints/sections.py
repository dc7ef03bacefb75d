"""Reads typed values from a YAML mapping, and reports the invalid ones."""

import re
from collections.abc import Callable, Collection
from typing import TypeVar

from fastapi_maniflex.blueprints.document import Node
from fastapi_maniflex.blueprints.report import Report
from fastapi_maniflex.errors import hint, quoted

T = TypeVar("T")

# PostgreSQL cuts a name at 63 characters.
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def parse_bool(text: str) -> bool:
    if text.lower() not in _FLAGS:
        raise ValueError("true or false")
    return _FLAGS[text.lower()]


def parse_name(text: str) -> str:
    if not _NAME.fullmatch(text):
        raise ValueError("up to 63 ASCII letters, digits and underscores, starting with a letter")
    return text


def whole_number(lowest: int, highest: int) -> Callable[[str], int]:
    """Return a parser for integers from `lowest` to `highest`, inclusive."""

    def parse(text: str) -> int:
        if not re.fullmatch(r"[-+]?[0-9]{1,20}", text) or not lowest <= int(text) <= highest:
            raise ValueError(f"a whole number from {lowest} to {highest}")
        return int(text)

    return parse


def _describe(node: Node) -> str:
    if isinstance(node.value, list):
        return "a list"
    return quoted(node.value) if node.value else "nothing"


class YamlSection:
    """A YAML mapping with a fixed set of allowed keys.

    An invalid value is reported and then treated as absent, so that parsing can continue.
    """

    def __init__(
        self, node: Node, subject: str, report: Report, keys: Collection[str], needs: Collection[str] = ()
    ) -> None:
        self.line = node.line
        self.report = report
        self.nodes: dict[str, Node] = {}
        if not isinstance(node.value, dict):
            example = f"'{next(iter(keys))}: ...'"
            report.add(node.line, f"Expected {subject} here, as in {example}, and found {_describe(node)}")
            return
        for key, value in node.value.items():
            if key in keys:
                self.nodes[key] = value
            else:
                report.add(value.line, f"Unknown key {quoted(key)} in {subject}; {hint(key, keys)}")
        for key in needs:
            if key not in self.nodes:
                report.add(node.line, f"The key {key!r} is missing from {subject}")

    def line_of(self, key: str) -> int:
        return self.nodes[key].line if key in self.nodes else self.line

    def reject(self, key: str, message: str) -> None:
        """Report a problem at the key's line, or at the mapping's line if the key is absent."""
        self.report.add(self.line_of(key), message)

    def get(self, key: str, parse: Callable[[str], T]) -> T | None:
        """Return the key's parsed value, or None if it is absent or invalid.

        `parse` rejects a value by raising a `ValueError` that describes what it accepts.
        """
        if (node := self.nodes.get(key)) is None:
            return None
        if not isinstance(node.value, str):
            self.reject(key, f"{key!r} takes one value. Quote text that starts with a bracket or has ': '")
        elif node.is_bare and not node.value:
            self.reject(key, f"{key!r} has no value. Give one, or quote text that starts with #")
        else:
            try:
                return parse(node.value)
            except ValueError as error:
                self.reject(key, f"{key!r} cannot be {quoted(node.value)}. It takes {error}")
        return None

    def items(self, key: str) -> list[Node]:
        """Return the key's list, or an empty list if it is absent or invalid."""
        if (node := self.nodes.get(key)) is None:
            return []
        if not isinstance(node.value, list) or not node.value:
            self.reject(key, f"{key!r} takes a list of one or more items")
            return []
        return node.value
