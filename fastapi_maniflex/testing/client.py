"""A test client that can act as any principal, without credentials."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, cast

from anyio.from_thread import BlockingPortal
from fastapi import FastAPI
from fastapi.testclient import TestClient

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.discovery import runtimes_of


class Client(TestClient):
    """FastAPI's `TestClient`, with `acting_as` to choose the caller."""

    @contextmanager
    def acting_as(self, principal: Principal | None) -> Iterator[None]:
        """Make every `auth=` dependency return this principal inside the block.

        Pass None for an unauthenticated caller.
        """
        if not isinstance(principal, Principal | None):
            raise TypeError(f"acting_as takes a Principal or None, not a {type(principal).__name__}")

        async def get_principal() -> Principal | None:
            return principal

        with ExitStack() as stack:
            for app, runtime in runtimes_of(cast(FastAPI, self.app)):
                overrides = app.dependency_overrides
                for registration in runtime.registrations.values():
                    # Override the `auth=` dependency itself if possible, since other routes may use it too.
                    key = registration.options.auth
                    if key is None or registration.steps.auth in overrides:
                        key = registration.steps.auth
                    stack.callback(_restore_override, overrides, key, overrides.get(key))
                    overrides[key] = get_principal
            yield


def _restore_override(overrides: dict[Any, Any], key: Any, previous: Any) -> None:
    if previous is None:
        overrides.pop(key, None)
    else:
        overrides[key] = previous


@contextmanager
def started(app: FastAPI) -> Iterator[Client]:
    """Yield a client with the app's lifespan running, including the services of mounted apps."""
    client = Client(app)
    with client, ExitStack() as stack:
        portal = cast(BlockingPortal, client.portal)
        # Starlette runs no lifespan for a mounted app, whose services would outlive the test.
        for serving_app, runtime in runtimes_of(app):
            stack.enter_context(portal.wrap_async_context_manager(runtime.lifespan(serving_app)))
        yield client
