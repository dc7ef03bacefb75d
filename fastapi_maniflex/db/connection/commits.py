"""Tells how a COMMIT ended, also when it raised."""

from enum import Enum, auto

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

from fastapi_maniflex._compat.sqlalchemy_orm import has_committed
from fastapi_maniflex.db import errors


class TransactionOutcome(Enum):
    """How a transaction ended."""

    ROLLED_BACK = auto()
    COMMITTED = auto()
    # The COMMIT was sent and no answer came, or only one of several databases committed.
    UNKNOWN = auto()


def commit_session(session: Session) -> None:
    """Commit a session. A database error from a listener after the COMMIT becomes a `RuntimeError`."""
    transaction = session.get_transaction()
    try:
        session.commit()
    except DBAPIError as error:
        # A listener's own statement must not pass for a refusal of our write.
        if transaction is not None and has_committed(transaction):
            raise RuntimeError("A listener failed after the commit") from error
        raise


def outcome_of_failed_commit(error: Exception, connection: Connection | None) -> TransactionOutcome:
    """Return what became of a transaction whose commit raised."""
    # Any other error is a listener's, which may have run before the COMMIT or after it.
    is_refused = isinstance(error, DBAPIError) or (connection and connection.in_transaction())
    if is_refused and not errors.is_connection_lost(error):
        return TransactionOutcome.ROLLED_BACK
    return TransactionOutcome.UNKNOWN


def end_failed_transaction(connection: Connection | None) -> None:
    """Roll back in the driver. SQLite stays in a transaction whose COMMIT failed, unknown to SQLAlchemy."""
    if connection is not None and not (connection.closed or connection.invalidated):
        connection.connection.rollback()
