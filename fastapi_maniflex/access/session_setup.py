"""The functions that an app gave to `SessionSetup`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sqlalchemy.orm import Session

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.db.connection.session_setup import BoundSetup
from fastapi_maniflex.tasks import call_function


@dataclass(frozen=True, slots=True)
class SetupFunctions:
    """How to set up a session for a principal, and how to list the tenants that background work visits."""

    function: Callable[[Session, Principal | None], Any]
    tenants: Callable[[], Any] | None

    def for_principal(self, principal: Principal | None) -> BoundSetup:
        return BoundSetup(self.function, lambda: principal)

    async def tenant_ids(self) -> list[Any]:
        """Return the ids of the app's tenants, each once."""
        if self.tenants is None:
            return []
        tenants = self.tenants
        # A generator's body may query the database, so it has to run in the thread too.
        found = await call_function(lambda: _listed(tenants()))
        if isinstance(found, str):
            raise TypeError(f"SessionSetup: tenants() gave the string {found!r}. Return a list of ids")
        return [tenant_id for tenant_id in dict.fromkeys(found) if tenant_id is not None]


def _listed(found: Any) -> Any:
    return list(found) if hasattr(found, "__next__") else found
