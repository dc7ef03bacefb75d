"""Counts the bytes that are fetched for one response, against `Limits.response_bytes`."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

from sqlalchemy import Select
from sqlalchemy.exc import DBAPIError

from fastapi_maniflex.db.connection.executor import Executor, Records
from fastapi_maniflex.db.sql.sizes import MAX_BYTES, TOO_MANY_BYTES, MeasuredSelect, ResultTooLarge

# A rough size in JSON for a value that is not measured, with its key.
_BYTES_PER_VALUE = 16
_LARGEST_BIGINT = 2**63 - 1


class ByteBudget:
    """Runs the statements of one response, and raises if together they would fetch more than `limit`."""

    __slots__ = ("_limit", "_spent", "estimate")

    def __init__(self, limit: int) -> None:
        self._limit = min(limit, _LARGEST_BIGINT)
        self._spent = 0
        # Roughly the size of the fetched rows as JSON, with each row counted once.
        self.estimate = 0

    def fetch(self, db: Executor, statement: Select[Any], parameters: Mapping[str, Any]) -> Records:
        """Run a query as `db.fetch` does. Only a statement from `measured` counts against the limit."""
        if isinstance(statement, MeasuredSelect):
            records = self._fetch_measured(db, statement, parameters)
        else:
            records = db.fetch(statement, parameters)
        if records:
            self.estimate += len(records) * len(records[0]) * _BYTES_PER_VALUE
        return records

    def _fetch_measured(self, db: Executor, statement: Select[Any], parameters: Mapping[str, Any]) -> Records:
        try:
            records = db.fetch(statement, {**parameters, MAX_BYTES: self._limit - self._spent})
        except DBAPIError as error:
            if TOO_MANY_BYTES in str(error.orig):
                raise ResultTooLarge(self._limit) from None
            raise
        if records:
            size = records[-1][-1] if db.dialect.measures_rows else sum(map(_size_of, chain(*records)))
            self._spent += size
            self.estimate += size
            if self._spent > self._limit:
                raise ResultTooLarge(self._limit)
        return [record[:-1] for record in records]


def _size_of(value: Any) -> int:
    if isinstance(value, dict | list):
        return len(str(value))
    return len(value) if isinstance(value, str | bytes) else 0
