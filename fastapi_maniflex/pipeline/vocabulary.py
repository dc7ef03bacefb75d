"""The names of the steps and the operations."""

from enum import StrEnum, auto
from typing import NamedTuple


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


class Address(NamedTuple):
    method: str
    has_key: bool = False
    suffix: str = ""
    # In place of the model's path.
    base: str | None = None


CRUD = (Operation.LIST, Operation.READ, Operation.CREATE, Operation.UPDATE, Operation.DELETE)
READING = (Operation.LIST, Operation.READ)
SINGLETON = (Operation.READ, Operation.UPDATE)
WITH_BODY = (Operation.CREATE, Operation.UPDATE)


def governing(operation: Operation) -> Operation:
    """The operation whose access rules cover this one."""
    return Operation.DELETE if operation is Operation.RESTORE else operation
