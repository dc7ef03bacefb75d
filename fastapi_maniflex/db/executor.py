"""What the SQL functions are handed: a way to run statements, whatever stands behind it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Executable
from sqlalchemy.orm import Session

from fastapi_maniflex.db.dialects import Dialect
from fastapi_maniflex.db.statements import StatementCache


@dataclass(slots=True)
class Executor:
    connection: Connection
    dialect: Dialect
    statements: StatementCache
    # None for a plain read on an engine, which needs no session.
    opened_session: Session | None = None

    @property
    def session(self) -> Session:
        if self.opened_session is None:
            raise RuntimeError("A write was attempted outside a write transaction")
        return self.opened_session

    def fetch(self, statement: Executable, parameters: Mapping[str, Any]) -> Sequence[Sequence[Any]]:
        """Through the session if there is one, so that its events and loader criteria apply."""
        if self.opened_session is None:
            return self.connection.execute(statement, parameters).all()
        return self.opened_session.execute(statement, parameters).all()
