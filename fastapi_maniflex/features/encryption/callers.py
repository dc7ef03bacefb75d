"""Finds the SQLAlchemy object that is calling into an encrypted column.

SQLAlchemy shows a column neither the statement that is being compiled nor the connection that runs it. Its
events do, but they belong to an engine, and the column cannot know all of the app's engines. So this module
reads the call stack. That happens when a statement is compiled, and once for each engine.
"""

import sys
from collections.abc import Iterator
from types import FrameType
from typing import TypeVar

T = TypeVar("T")


def calling_instances(cls: type[T]) -> Iterator[T]:
    """Yield the instances of a SQLAlchemy class whose methods are running, innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("sqlalchemy."):
            instance = frame.f_locals.get("self")
            if isinstance(instance, cls):
                yield instance
        frame = frame.f_back
