"""A client that needs no credentials."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, cast

from anyio.from_thread import BlockingPortal
from fastapi import FastAPI
from fastapi.testclient import TestClient

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.discovery import runtimes_of


class Client(TestClient):
    """FastAPI's `TestClient`, with a way to be someone."""

    @contextmanager
    def acting_as(self, principal: Principal | None) -> Iterator[None]:
        """Inside the block, every `auth=` gives this principal. None is a caller who has not signed in."""
        if not isinstance(principal, Principal | None):
            raise TypeError(f"acting_as takes a Principal or None, not a {type(principal).__name__}")

        async def given() -> Principal | None:
            return principal

        with ExitStack() as stack:
            for app, runtime in runtimes_of(cast(FastAPI, self.app)):
                overrides = app.dependency_overrides
                for each in runtime.registrations.values():
                    # The login itself where possible, since the app's own routes may depend on it too.
                    login = each.options.auth
                    key = each.steps.auth if login is None or each.steps.auth in overrides else login
                    stack.callback(_put_back, overrides, key, overrides.get(key))
                    overrides[key] = given
            yield


def _put_back(overrides: dict[Any, Any], key: Any, before: Any) -> None:
    if before is None:
        overrides.pop(key, None)
    else:
        overrides[key] = before


@contextmanager
def started(app: FastAPI) -> Iterator[Client]:
    client = Client(app)
    with client, ExitStack() as stack:
        portal = cast(BlockingPortal, client.portal)
        # Starlette runs no lifespan for a mounted app, whose services would outlive the test.
        for serving, runtime in runtimes_of(app):
            stack.enter_context(portal.wrap_async_context_manager(runtime.lifespan(serving)))
        yield client
