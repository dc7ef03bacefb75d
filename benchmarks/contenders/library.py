"""This library with its defaults. `SESSION` picks the app's own session instead of a URL."""

import os

from fastapi import FastAPI

from benchmarks.contenders.shared import URL, async_sessions, sync_sessions
from benchmarks.models import SECRET, Hero, Team
from fastapi_maniflex import Batch, Filterable, Maniflex
from fastapi_maniflex.auth import JWTAuth

sessions = {"sync": sync_sessions, "async": async_sessions}.get(os.environ.get("SESSION", ""))
database = {"session": sessions()} if sessions else {"database": URL}

mfx = Maniflex(**database)
mfx.register(Hero, fields={"age": [Filterable]}).use(Batch())
mfx.register(Team, operations=[])

secure = Maniflex(**database, auth=JWTAuth(SECRET))
secure.register(Hero, tenant_field="org", operations=["read"])

app = FastAPI()
app.include_router(mfx.router)
app.include_router(secure.router, prefix="/secure")
