"""Builds Python source, formatted as `ruff format` would format it.

A bracketed list that is too long for one line gets one item per line, with trailing commas.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from sys import stdlib_module_names
from typing import Any
from unicodedata import category, east_asian_width

INDENT = "    "

_WIDTH = 88


@dataclass(frozen=True, slots=True)
class Brackets:
    """A call, collection or subscript whose items can be written on one line or on several."""

    opening: str
    items: "Sequence[Code]"
    closing: str

    def __str__(self) -> str:
        is_single = self.opening.endswith("= (") and len(self.items) == 1
        return self.opening + ", ".join(map(str, self.items)) + "," * is_single + self.closing


Code = str | Brackets


def prefixed(prefix: str, code: Code) -> Code:
    return prefix + code if isinstance(code, str) else replace(code, opening=prefix + code.opening)


def call(function: str, *arguments: Code, **keywords: Code) -> Brackets:
    named = [prefixed(f"{key}=", value) for key, value in keywords.items()]
    return Brackets(f"{function}(", [*arguments, *named], ")")


def string(text: str) -> str:
    """Return a string literal for `text`.

    Free text from a blueprint must enter generated code only through this function.
    """
    quote = "'" if text.count('"') > text.count("'") else '"'
    return quote + "".join("\\" + char if char == quote else repr(char)[1:-1] for char in text) + quote


def literal(value: Any) -> Code:
    """Return the Python literal for a JSON value."""
    if isinstance(value, dict):
        pairs = [prefixed(f"{string(key)}: ", literal(item)) for key, item in value.items()]
        return Brackets("{", pairs, "}")
    if isinstance(value, list):
        return Brackets("[", [literal(item) for item in value], "]")
    return string(value) if isinstance(value, str) else repr(value).replace("e+", "e")


def fits(line: str) -> bool:
    """Return whether a line is within the formatter's width."""
    # An accent takes no column of its own, and an ideograph takes two.
    spacing = (char for char in line if category(char) not in ("Mn", "Me"))
    return sum(2 if east_asian_width(char) in ("W", "F") else 1 for char in spacing) <= _WIDTH


def lines(code: Code, indent: str = "", end: str = "") -> list[str]:
    """Format code on one line if it fits, and otherwise with one item per line."""
    flat = f"{indent}{code}{end}"
    return [flat] if isinstance(code, str) or not code.items or fits(flat) else spread(code, indent, end)


def spread(code: Brackets, indent: str, end: str = "") -> list[str]:
    """Format brackets with one item per line."""
    inner = [line for item in code.items for line in lines(item, indent + INDENT, ",")]
    return [indent + code.opening, *inner, indent + code.closing + end]


def assignment(target: str, value: Code, indent: str = "") -> list[str]:
    """Format `target = value`, wrapping the value in parentheses if that makes it fit."""
    if isinstance(value, Brackets) and value.items:
        return lines(prefixed(f"{target} = ", value), indent)
    flat = f"{indent}{target} = {value}"
    value_line = f"{indent}{INDENT}{value}"
    if fits(flat) or not fits(value_line) or not fits(f"{indent}{target} = ("):
        return [flat]
    return [f"{indent}{target} = (", value_line, f"{indent})"]


class Imports:
    """Collects the imports that a generated module needs, and formats them in isort's order."""

    def __init__(self, local_module: str = "") -> None:
        self._local_module = local_module
        self._modules: dict[str, str] = {}
        self._names: dict[str, set[str]] = defaultdict(set)

    def module(self, module: str, alias: str = "") -> str:
        """Record `import module`, and return the name that refers to it."""
        self._modules[module] = f"import {module} as {alias}" if alias else f"import {module}"
        return alias or module

    def name(self, module: str, name: str) -> str:
        """Record `from module import name`, and return the name."""
        self._names[module].add(name)
        return name

    def lines(self) -> list[str]:
        groups: dict[int, list[str]] = defaultdict(list)
        for module, line in sorted(self._modules.items()):
            groups[self._group(module)].append(line)
        for module, imported in sorted(self._names.items()):
            names = sorted(imported, key=_import_sort_key)
            flat = f"from {module} import {', '.join(names)}"
            wrapped = spread(Brackets(f"from {module} import (", names, ")"), "")
            groups[self._group(module)] += [flat] if fits(flat) else wrapped
        return [line for _, group in sorted(groups.items()) for line in ["", *group]]

    def _group(self, module: str) -> int:
        """Return the module's isort section: standard library, third party, then local."""
        if module == self._local_module:
            return 2
        return 0 if module in stdlib_module_names else 1


def _import_sort_key(name: str) -> tuple[int, list[str], str]:
    """Return isort's sort key: constants, then classes, then functions, with numbers in numeric order."""
    kind = 1 if name[0].isupper() else 2
    if name.isupper() and len(name) > 1:
        kind = 0
    parts = re.findall(r"\d+|.", name.lower())
    return kind, ["1" + part.zfill(64) if part[0] in "123456789" else part for part in parts], name
