"""Takes typed values from a mapping, and reports those that are wrong."""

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


def flag(text: str) -> bool:
    if text.lower() not in _FLAGS:
        raise ValueError("true or false")
    return _FLAGS[text.lower()]


def name(text: str) -> str:
    if not _NAME.fullmatch(text):
        raise ValueError("up to 63 ASCII letters, digits and underscores, starting with a letter")
    return text


def whole_number(lowest: int, highest: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not re.fullmatch(r"[-+]?[0-9]{1,20}", text) or not lowest <= int(text) <= highest:
            raise ValueError(f"a whole number from {lowest} to {highest}")
        return int(text)

    return read


class Section:
    """A value that is wrong is reported and then counts as absent, so that reading can go on."""

    def __init__(
        self, node: Node, subject: str, report: Report, keys: Collection[str], needs: Collection[str] = ()
    ) -> None:
        self.line, self.report = node.line, report
        self.nodes: dict[str, Node] = {}
        if not isinstance(node.value, dict):
            found = (
                "a list" if isinstance(node.value, list) else quoted(node.value) if node.value else "nothing"
            )
            report.add(
                node.line, f"Expected {subject} here, as in '{next(iter(keys))}: ...', and found {found}"
            )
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

    def fault(self, key: str, message: str) -> None:
        self.report.add(self.line_of(key), message)

    def get(self, key: str, read: Callable[[str], T]) -> T | None:
        """`read` raises a `ValueError` that says what it takes."""
        if (node := self.nodes.get(key)) is None:
            return None
        if not isinstance(node.value, str):
            self.fault(key, f"{key!r} takes one value. Quote text that starts with a bracket or has ': '")
        elif node.is_bare and not node.value:
            self.fault(key, f"{key!r} has no value. Give one, or quote text that starts with #")
        else:
            try:
                return read(node.value)
            except ValueError as error:
                self.fault(key, f"{key!r} cannot be {quoted(node.value)}. It takes {error}")
        return None

    def items(self, key: str) -> list[Node]:
        if (node := self.nodes.get(key)) is None:
            return []
        if not isinstance(node.value, list) or not node.value:
            self.fault(key, f"{key!r} takes a list of one or more items")
            return []
        return node.value
