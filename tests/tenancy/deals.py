"""An app whose session keeps the tenants `a` and `b` apart. The library's own scopes are not used."""

from datetime import datetime
from typing import Annotated

from fastapi import Depends
from fastapi.testclient import TestClient
from sqlmodel import Field, Session

from fastapi_maniflex import Filterable, Principal, Scheduled, SessionSetup
from tests.support.harness import by_headers, created, new_base
from tests.support.tenancy import Tenancy

Base = new_base()

A = {"x-org": "a"}
B = {"x-org": "b"}


class Deal(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str
    title: Annotated[str, Filterable]
    state: str = "open"
    ends: Annotated[datetime | None, Scheduled(field="state", to="over")] = None


class DealsApp:
    def __init__(self, site, mode, where):
        self.site = site
        self.tenancy = Tenancy(site, mode, [Deal])
        self.tenants = ["a", "b"]
        if where == "dependency":
            site.get_session = self._get_session
        self.mfx = site.maniflex(auth=by_headers)
        if where == "SessionSetup":
            self.mfx.use(SessionSetup(self.tenancy.set_up, lambda: self.tenants))
        if where == "SessionSetup without tenants":
            self.mfx.use(SessionSetup(self.tenancy.set_up))
        self.resource = self.mfx.register(Deal)

    def _get_session(self, principal: Annotated[Principal, Depends(by_headers)]):
        with Session(self.site.app_engine) as session:
            self.tenancy.set_up(session, principal)
            yield session

    def serve(self, *routers):
        """Create the tables by starting the app once, set up the tenants, and start it for good."""
        app = self.site.app(self.mfx)
        for router in routers:
            app.include_router(router)
        tenants = self.tenants
        self.tenants = []
        with TestClient(app):
            self.tenancy.migrate()
        self.tenants = tenants
        self.client = self.site.serve(app)
        return self.client

    def add(self, caller, title, **fields):
        body = {"org": caller["x-org"], "title": title, **fields}
        return created(self.client.post("/deals", json=body, headers=caller))["id"]
