"""Defines the six steps of a request, and the operations that a request can be."""

from collections.abc import Iterable
from enum import StrEnum, auto
from typing import NamedTuple, TypeVar

from fastapi_maniflex.errors import hint

E = TypeVar("E", bound=StrEnum)


class Step(StrEnum):
    """The six steps of every request, in order."""

    AUTH = auto()
    DESERIALIZE = auto()
    VALIDATE = auto()
    SERVICE = auto()
    DB = auto()
    RESPONSE = auto()


class Operation(StrEnum):
    """What a request does. HEAD is the same operation as its GET."""

    LIST = auto()
    READ = auto()
    CREATE = auto()
    UPDATE = auto()
    DELETE = auto()
    RESTORE = auto()
    ACTION = auto()


class RoutePath(NamedTuple):
    """A route's method and path: the model's path, then the key if `has_key`, then `suffix`."""

    method: str
    has_key: bool = False
    suffix: str = ""
    # Replaces the model's path.
    base: str | None = None


CRUD = (Operation.LIST, Operation.READ, Operation.CREATE, Operation.UPDATE, Operation.DELETE)
READING = (Operation.LIST, Operation.READ)
SINGLETON = (Operation.READ, Operation.UPDATE)
WITH_BODY = (Operation.CREATE, Operation.UPDATE)


def governing_operation(operation: Operation) -> Operation:
    """Return the operation whose access rules cover this one."""
    return Operation.DELETE if operation is Operation.RESTORE else operation


Operations = Iterable[Operation | str]


def parse_members(kind: type[E], given: Iterable[E | str], owner: str, problems: list[str]) -> tuple[E, ...]:
    """Convert enum members or their names to members. Add those that are neither to `problems`."""
    found = []
    items = [given] if isinstance(given, str) else given
    for item in items:
        try:
            found.append(kind(str(item).lower()))
        except ValueError:
            problems.append(
                f"{owner}: there is no {kind.__name__} {item!r}; {hint(str(item), map(str, kind))}"
            )
    return tuple(dict.fromkeys(found))
