"""Background work on a table of which each tenant may have a copy, or see only a part."""

import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeVar

from sqlalchemy import Table, inspect

from fastapi_maniflex.access.permissions import Principal
from fastapi_maniflex.access.session_setup import SetupFunctions
from fastapi_maniflex.db.connection.database import Database
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.connection.own_transaction import run_in_own_transaction
from fastapi_maniflex.db.connection.session_setup import BoundSetup
from fastapi_maniflex.db.errors import is_unavailable
from fastapi_maniflex.pipeline.state.operation_context import OperationContext

logger = logging.getLogger("fastapi_maniflex")

T = TypeVar("T")

# Polling looks at this many tenants a second, so that its cost does not grow with their number.
_TENANTS_PER_TURN = 50
_TURN_SECONDS = 0.9
# How often a tenant that keeps failing is logged.
_LOG_SECONDS = 60


class TenantTable:
    """Runs transactions on one table, each set up for a tenant. The tenant None stands for no tenant.

    An app without `SessionSetup(tenants=...)` has only that one.
    """

    def __init__(self, database: Database, table: Table, setup: Callable[[], SetupFunctions | None]) -> None:
        self.database = database
        self._table = table
        # A function, because `SessionSetup` may be declared after the feature that owns the table.
        self._setup = setup
        self._waiting: deque[Any] = deque()
        self._noted: dict[Any, None] = {}
        self._next_turn = 0.0
        self._has_default_table = False
        self._logged_at: dict[Any, float] = {}

    @property
    def has_setup(self) -> bool:
        return self._setup() is not None

    @property
    def has_tenants(self) -> bool:
        return (setup := self._setup()) is not None and setup.tenants is not None

    def setup_for(self, tenant: Any) -> BoundSetup | None:
        """Return how to set up a tenant's transaction. In an app with tenants, None needs no set-up."""
        setup = self._setup()
        if setup is None or (tenant is None and self.has_tenants):
            return None
        return setup.for_principal(None if tenant is None else Principal(tenant_id=tenant))

    async def run(self, tenant: Any, work: Callable[[Executor], T], *, writing: bool = True) -> T:
        """Run work in a transaction of its own."""
        return await run_in_own_transaction(
            self.database, work, writing=writing, setup=self.setup_for(tenant)
        )

    async def read_as(self, principal: Principal, work: Callable[[Executor], T]) -> T:
        """Run a read in a transaction of its own, set up as this caller's requests are."""
        setup = self._setup()
        bound = setup.for_principal(principal) if setup else None
        return await run_in_own_transaction(self.database, work, writing=False, setup=bound)

    async def all_tenants(self) -> list[Any]:
        """Return every tenant, and None first if the table also exists outside their schemas."""
        setup = self._setup()
        if setup is None or setup.tenants is None:
            return [None]
        self._has_default_table = await self.run(None, self._exists, writing=False)
        return [*self._default(), *await setup.tenant_ids()]

    def note_work(self, tenant: Any) -> None:
        """Have the next poll look at a tenant out of turn."""
        if self.has_tenants and tenant is not None:
            self._noted[tenant] = None

    def note_work_after_commit(self, ctx: OperationContext) -> None:
        """Have the first poll after a transaction's commit look at that transaction's tenant."""

        async def note() -> None:
            if (principal := ctx.shared.session_principal()) is not None:
                self.note_work(principal.tenant_id)

        if self.has_tenants:
            ctx.after_commit(note)

    async def tenants_to_poll(self) -> list[Any]:
        """Return the tenants that are known to have work, and those whose turn has come."""
        if not self.has_tenants:
            return [None]
        in_turn = []
        if time.monotonic() >= self._next_turn:
            self._next_turn = time.monotonic() + _TURN_SECONDS
            if not self._waiting:
                self._waiting.extend(await self.all_tenants())
            in_turn = [self._waiting.popleft() for _ in range(min(len(self._waiting), _TENANTS_PER_TURN))]
        noted = self._noted
        self._noted = {}
        return list(dict.fromkeys([*self._default(), *noted, *in_turn]))

    async def for_each(
        self,
        tenants: Iterable[Any],
        work: Callable[[Any], Awaitable[T]],
        fatal: tuple[type[Exception], ...] = (),
    ) -> list[T]:
        """Call `work(tenant)` for each tenant, and return the results of those where it succeeded.

        One tenant's failure, such as a missing schema, is logged and does not hold up the others. If the
        database is down, this raises.
        """
        results = []
        for tenant in tenants:
            try:
                results.append(await work(tenant))
            except fatal:
                raise
            except Exception as error:
                if not self.has_tenants or is_unavailable(error):
                    raise
                if time.monotonic() >= self._logged_at.get(tenant, 0):
                    self._logged_at[tenant] = time.monotonic() + _LOG_SECONDS
                    logger.error("Work on %s failed for the tenant %r: %r", self._table.name, tenant, error)
        return results

    def _default(self) -> list[Any]:
        return [None] if self._has_default_table else []

    def _exists(self, db: Executor) -> bool:
        return inspect(db.connection).has_table(self._table.name, self._table.schema)
