"""Lays Python out as `ruff format` does. What is too long gets a line and a comma for each item."""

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
    """The only way by which a blueprint's free text gets into code."""
    quote = "'" if text.count('"') > text.count("'") else '"'
    return quote + "".join("\\" + each if each == quote else repr(each)[1:-1] for each in text) + quote


def literal(value: Any) -> Code:
    """For what JSON can hold."""
    if isinstance(value, dict):
        return Brackets(
            "{", [prefixed(f"{string(key)}: ", literal(each)) for key, each in value.items()], "}"
        )
    if isinstance(value, list):
        return Brackets("[", [literal(each) for each in value], "]")
    return string(value) if isinstance(value, str) else repr(value).replace("e+", "e")


def fits(line: str) -> bool:
    # An accent takes no column of its own, and an ideograph takes two.
    spacing = (each for each in line if category(each) not in ("Mn", "Me"))
    return sum(2 if east_asian_width(each) in ("W", "F") else 1 for each in spacing) <= _WIDTH


def lines(code: Code, indent: str = "", end: str = "") -> list[str]:
    flat = f"{indent}{code}{end}"
    return [flat] if isinstance(code, str) or not code.items or fits(flat) else spread(code, indent, end)


def spread(code: Brackets, indent: str, end: str = "") -> list[str]:
    inner = [line for item in code.items for line in lines(item, indent + INDENT, ",")]
    return [indent + code.opening, *inner, indent + code.closing + end]


def assignment(target: str, value: Code, indent: str = "") -> list[str]:
    if isinstance(value, Brackets) and value.items:
        return lines(prefixed(f"{target} = ", value), indent)
    flat, alone = f"{indent}{target} = {value}", f"{indent}{INDENT}{value}"
    if fits(flat) or not fits(alone) or not fits(f"{indent}{target} = ("):
        return [flat]
    return [f"{indent}{target} = (", alone, f"{indent})"]


class Imports:
    """Notes what a module uses, and writes its imports in isort's order."""

    def __init__(self, own: str = "") -> None:
        self._own = own
        self._whole: dict[str, str] = {}
        self._names: dict[str, set[str]] = defaultdict(set)

    def module(self, module: str, alias: str = "") -> str:
        self._whole[module] = f"import {module} as {alias}" if alias else f"import {module}"
        return alias or module

    def name(self, module: str, name: str) -> str:
        self._names[module].add(name)
        return name

    def lines(self) -> list[str]:
        groups: dict[int, list[str]] = defaultdict(list)
        for module, line in sorted(self._whole.items()):
            groups[self._group(module)].append(line)
        for module, found in sorted(self._names.items()):
            names = sorted(found, key=_order)
            flat = f"from {module} import {', '.join(names)}"
            wrapped = spread(Brackets(f"from {module} import (", names, ")"), "")
            groups[self._group(module)] += [flat] if fits(flat) else wrapped
        return [line for _, group in sorted(groups.items()) for line in ["", *group]]

    def _group(self, module: str) -> int:
        return 2 if module == self._own else 0 if module in stdlib_module_names else 1


def _order(name: str) -> tuple[int, list[str], str]:
    """Constants, classes and then functions, with numbers by their size."""
    kind = 0 if name.isupper() and len(name) > 1 else 1 if name[0].isupper() else 2
    parts = re.findall(r"\d+|.", name.lower())
    return kind, ["1" + each.zfill(64) if each[0] in "123456789" else each for each in parts], name
