"""This library with realtime, for a tenant's clients."""

from fastapi import FastAPI

from benchmarks.contenders.shared import URL
from benchmarks.models import SECRET, Hero
from fastapi_maniflex import Maniflex
from fastapi_maniflex.auth import JWTAuth
from fastapi_maniflex.events import Emit, MemoryBus
from fastapi_maniflex.realtime import realtime_router

bus = MemoryBus()
mfx = Maniflex(URL, auth=JWTAuth(SECRET))
mfx.register(Hero, tenant_field="org").use(Emit(bus))

app = FastAPI()
app.include_router(mfx.router)
app.include_router(realtime_router(mfx, bus))
