"""From the top of the repository, run `alembic upgrade head`, then `uvicorn examples.bookstore.app:app`."""

import os
import secrets

from fastapi import FastAPI
from fastapi.responses import RedirectResponse
from pydantic import BaseModel, Field

from examples.bookstore.models import ADMIN, Author, Book, BookGenre, Genre, Order, Review, User
from examples.bookstore.orders import add_orders
from fastapi_maniflex import (
    ApiError,
    Batch,
    Context,
    Export,
    History,
    Import,
    Maniflex,
    NestedWrites,
    Principal,
    Public,
    Restore,
    Settings,
    health_router,
    search_router,
)
from fastapi_maniflex.admin import admin_router
from fastapi_maniflex.auth import HashField, JWTAuth, Passwords
from fastapi_maniflex.events import Emit, MemoryBus
from fastapi_maniflex.realtime import realtime_router
from fastapi_maniflex.storage import LocalStorage

# Without a secret of your own, tokens last until the process ends.
tokens = JWTAuth(os.environ.get("JWT_SECRET") or secrets.token_urlsafe(32))
passwords = Passwords()
settings = Settings.from_env(database_url="sqlite:///bookstore.db", service_name="bookstore")
bus = MemoryBus()

mfx = Maniflex(auth=tokens, settings=settings, storage=LocalStorage(os.environ.get("UPLOADS", "uploads")))
users = mfx.register(User, owner_field="id", access={"create": Public, "delete": ADMIN, "manage_all": ADMIN})
users.use(HashField("password", passwords))

CATALOGUE = {"read": Public, "write": ADMIN}
mfx.register(Author, access=CATALOGUE)
mfx.register(Genre, access=CATALOGUE)
mfx.register(BookGenre, access=CATALOGUE, operations=["list", "create", "delete"])
books = mfx.register(Book, access=CATALOGUE, optimistic_lock=True)
books.use(Restore(), Batch(), NestedWrites("genres"), Export(), Import(), History(), Emit(bus))
mfx.register(Review, owner_field="user_id", access={"read": Public, "see_all": Public, "manage_all": ADMIN})
add_orders(mfx).use(Emit(bus))


class Login(BaseModel):
    email: str = Field(max_length=254, pattern=r"^[^\x00]+$")
    password: str


class Token(BaseModel):
    access_token: str
    token_type: str = "bearer"


async def token_for(email: str, password: str) -> str | None:
    async with mfx.transaction(system=True) as ctx:
        user = next(iter(await ctx.repo(User).list(User.email == email)), None)
    if await passwords.verify(password, user and user.password) and user:
        return tokens.issue(Principal(user_id=user.id, roles=[user.role]))
    return None


@mfx.action("/login", access=Public, tags=["User"])
async def login(ctx: Context, form: Login) -> Token:
    if (token := await token_for(form.email, form.password)) is None:
        raise ApiError(401, "UNAUTHORIZED", "wrong address or password")
    return Token(access_token=token)


app = FastAPI(title="Bookstore")
app.include_router(mfx.router, prefix="/api")
app.include_router(search_router(mfx), prefix="/api")
app.include_router(realtime_router(mfx, bus, access=Public), prefix="/live")
app.include_router(health_router(mfx))
shown = [Author, Book, Genre, Order, Review, User]
app.include_router(
    admin_router(mfx, auth=tokens, login=token_for, access=ADMIN, models=shown, title="Bookstore"),
    prefix="/admin",
)


@app.get("/", include_in_schema=False)
def home() -> RedirectResponse:
    return RedirectResponse("/docs")
