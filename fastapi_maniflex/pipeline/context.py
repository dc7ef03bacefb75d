"""`Context`: the public interface that hooks, actions and scope functions receive.

The library's own code uses the larger `OperationContext`, in `state/operation_context.py`.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import Executable
from sqlmodel import Session
from starlette.requests import Request
from starlette.responses import Response

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY, trace_id
from fastapi_maniflex.pipeline.repository import Repository
from fastapi_maniflex.query.query import Query

M = TypeVar("M")
P = ParamSpec("P")
T = TypeVar("T")


class SearchHit(BaseModel):
    """One row that a search of several models has found."""

    model_config = ConfigDict(frozen=True)

    model: str
    id: Any = Field(description="The row's key, or the list of its parts.")
    snippet: str = Field(description="Plain text from around the match.")
    score: float = Field(description="Higher is better.")


class Context(ABC):
    """The state of one request, and the first argument of every hook."""

    # Slots turn a misspelt assignment into an error. A hook's own values go in `state`.
    __slots__ = ("body", "meta", "operation", "principal", "query", "request", "response", "result", "state")

    request: Request
    operation: Operation
    principal: Principal | None
    query: Query
    body: dict[str, Any]
    result: Any
    meta: dict[str, Any]
    response: Response | None
    state: dict[str, Any]

    @property
    @abstractmethod
    def model(self) -> type[Any]:
        """The model class that the request is for."""

    @property
    @abstractmethod
    def action(self) -> str | None:
        """The action's name, if the operation is `ACTION`."""

    @property
    @abstractmethod
    def key(self) -> Any:
        """The key in the path: a value, a tuple for a composite key, or None for list and create."""

    @property
    @abstractmethod
    def stored(self) -> Row | None:
        """The locked row that an update, delete or restore is about to change. Set from Validate on."""

    @property
    @abstractmethod
    def locale(self) -> str:
        """The locale that the request asks for, if the model supports it, or else the default."""

    @property
    @abstractmethod
    def session(self) -> Any:
        """The request's `Session` or `AsyncSession`. Do not commit it: the pipeline does."""

    @property
    @abstractmethod
    def logger(self) -> "logging.LoggerAdapter[logging.Logger]":
        """A logger that adds `request_id`, `trace_id` and `service` to each record."""

    @property
    def request_id(self) -> str:
        """The value of the response's `X-Request-Id` header."""
        return str(self.request.scope[REQUEST_ID_KEY])

    @property
    def trace_id(self) -> str | None:
        """The trace id of the current OpenTelemetry span, or else of the `traceparent` header."""
        return trace_id(self.request)

    @abstractmethod
    def repo(self, model: type[M]) -> Repository[M]:
        """Return a repository for a registered model, in this transaction and the caller's scope."""

    @abstractmethod
    async def run_sync(self, work: Callable[[Session], T]) -> T:
        """Call `work(session)` in the request's transaction without blocking, whatever the driver."""

    @abstractmethod
    async def execute(
        self, statement: str | Executable, parameters: Mapping[str, Any] | None = None
    ) -> list[Row]:
        """Run SQL in the request's transaction, with no scope. In text, `:name` stands for a parameter."""

    @abstractmethod
    async def search(
        self,
        words: str,
        *,
        models: Iterable[type[Any]] | None = None,
        limit: int = 20,
        per_model: int | None = None,
        prefix: bool = False,
    ) -> list[SearchHit]:
        """Return the best matches among the searchable models that the caller may list."""

    @abstractmethod
    def serialize(self, result: Any) -> Any:
        """Convert a row, or a list of rows, to the JSON values that this caller would be sent."""

    @abstractmethod
    def after_commit(self, callback: Callable[P, Any], *args: P.args, **kwargs: P.kwargs) -> None:
        """Call a function once the transaction has committed, and never if it rolls back."""

    @abstractmethod
    def in_background(self, work: Callable[P, Awaitable[Any]], *args: P.args, **kwargs: P.kwargs) -> None:
        """Start an async function after the commit, without delaying the response. Shutdown waits for it."""
