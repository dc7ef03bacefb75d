"""From the top of the repository, run `alembic upgrade head`, then `uvicorn examples.bookstore.app:app`."""

import os
import secrets

from fastapi import FastAPI, HTTPException
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field
from sqlmodel import Session, select

from examples.bookstore.models import ADMIN, Author, Book, BookGenre, Genre, Review, User
from examples.bookstore.orders import add_orders
from fastapi_maniflex import (
    Batch,
    Maniflex,
    NestedWrites,
    Principal,
    Public,
    Restore,
    Settings,
    health_router,
)
from fastapi_maniflex.auth import HashField, JWTAuth, Passwords

# Without a secret of your own, tokens last until the process ends.
tokens = JWTAuth(os.environ.get("JWT_SECRET") or secrets.token_urlsafe(32))
passwords = Passwords()
settings = Settings.from_env(database_url="sqlite:///bookstore.db", service_name="bookstore")

mfx = Maniflex(auth=tokens, settings=settings)
users = mfx.register(User, owner_field="id", access={"create": Public, "delete": ADMIN, "manage_all": ADMIN})
users.use(HashField("password", passwords))

CATALOGUE = {"read": Public, "write": ADMIN}
mfx.register(Author, access=CATALOGUE)
mfx.register(Genre, access=CATALOGUE)
mfx.register(BookGenre, access=CATALOGUE, operations=["list", "create", "delete"])
mfx.register(Book, access=CATALOGUE).use(Restore(), Batch(), NestedWrites("genres"))
mfx.register(Review, owner_field="user_id", access={"read": Public, "see_all": Public, "manage_all": ADMIN})
add_orders(mfx)

app = FastAPI(title="Bookstore")
app.include_router(mfx.router, prefix="/api")
app.include_router(health_router(mfx))


class Login(BaseModel):
    email: str = Field(max_length=254, pattern=r"^[^\x00]+$")
    password: str


def find_user(email: str) -> User | None:
    with Session(mfx.engine) as session:
        return session.exec(select(User).where(User.email == email)).first()


@app.post("/api/login", tags=["User"])
async def login(form: Login) -> dict[str, str]:
    user = await run_in_threadpool(find_user, form.email)
    if not await passwords.verify(form.password, user and user.password):
        raise HTTPException(401, "wrong address or password")
    principal = Principal(user_id=user.id, roles=[user.role])
    return {"access_token": tokens.issue(principal), "token_type": "bearer"}
