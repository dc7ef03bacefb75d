"""A multi-tenant API: organisations, their members and projects, and a quota for each plan.

Run it with `uvicorn examples.saas:app`, and begin with POST /signup at /docs.
"""

import os
import secrets
from enum import StrEnum, auto
from typing import Annotated
from uuid import UUID

from fastapi import FastAPI, HTTPException
from fastapi.concurrency import run_in_threadpool
from sqlalchemy.exc import IntegrityError
from sqlmodel import Field, Relationship, Session, SQLModel, select

from fastapi_maniflex import (
    ApiError,
    Context,
    Filterable,
    HasPermission,
    HasRole,
    Maniflex,
    Model,
    Operation,
    Policy,
    Principal,
    ReadableBy,
    Restore,
    SoftDelete,
    Step,
    Through,
    WritableBy,
    WriteOnly,
)
from fastapi_maniflex.auth import HashField, JWTAuth, Passwords


class Plan(StrEnum):
    FREE = auto()
    PRO = auto()


class Role(StrEnum):
    ADMIN = auto()
    MEMBER = auto()


QUOTAS = {Plan.FREE: 3, Plan.PRO: 25}


class Organization(Model, table=True):
    name: str
    # Only the billing service has this role.
    plan: Annotated[Plan, WritableBy(HasRole("billing"))] = Plan.FREE


class Member(Model, table=True):
    organization_id: UUID = Field(foreign_key="organizations.id", index=True)
    email: Annotated[str, Filterable, ReadableBy(HasRole("admin"))] = Field(unique=True)
    password: Annotated[str, WriteOnly] = Field(min_length=8)
    role: Role = Role.MEMBER


class Project(Model, SoftDelete, table=True):
    organization_id: UUID = Field(foreign_key="organizations.id", index=True)
    name: Annotated[str, Filterable]
    tasks: list["Task"] = Relationship(back_populates="project")


class Task(Model, table=True):
    project_id: UUID = Field(foreign_key="projects.id", index=True)
    project: Project = Relationship(back_populates="tasks")
    title: str
    done: Annotated[bool, Filterable] = False


# Without a secret of your own, tokens last until the process ends.
tokens = JWTAuth(os.environ.get("JWT_SECRET") or secrets.token_urlsafe(32))
passwords = Passwords()

mfx = Maniflex(os.environ.get("DATABASE_URL", "sqlite:///saas.db"), auth=tokens, auto_migrate=True)
mfx.use(Policy({"admin": ["members:*", "projects:*"], "member": ["projects:write"]}), Restore())
mfx.register(
    Organization,
    tenant_field="id",
    operations=["list", "read", "update"],
    access={"update": HasRole("admin") | HasRole("billing")},
)
mfx.register(Member, tenant_field="organization_id", access={"write": HasPermission("members:write")}).use(
    HashField("password", passwords)
)
projects = mfx.register(
    Project,
    tenant_field="organization_id",
    access={"write": HasPermission("projects:write"), "delete": HasPermission("projects:delete")},
)
mfx.register(Task, scope=Through("project"))


@projects.before(Step.SERVICE, operations=[Operation.CREATE, Operation.RESTORE])
async def enforce_quota(ctx: Context) -> None:
    # The lock makes one organisation's requests count in turn.
    organization = await ctx.repo(Organization).lock(ctx.principal.tenant_id)
    quota = QUOTAS[organization.plan]
    if await ctx.repo(Project).count() >= quota:
        raise ApiError(402, "PROJECT_LIMIT", f"the {organization.plan} plan allows {quota} projects")


app = FastAPI(title="Projects")
app.include_router(mfx.router, prefix="/api")


class Login(SQLModel):
    email: str = Field(max_length=254, schema_extra={"pattern": r"^[^@\x00]+@[^@\x00]+$"})
    password: str = Field(min_length=8, max_length=200)


class Signup(Login):
    organization: str = Field(max_length=100, schema_extra={"pattern": r"^[^\x00]+$"})


def token_for(member: Member) -> dict[str, str]:
    principal = Principal(user_id=member.id, tenant_id=member.organization_id, roles=[member.role])
    return {"access_token": tokens.issue(principal), "token_type": "bearer"}


def found(name: str, email: str, hashed: str) -> Member:
    organization = Organization(name=name)
    member = Member(organization_id=organization.id, email=email, password=hashed, role=Role.ADMIN)
    with Session(mfx.engine, expire_on_commit=False) as session:
        session.add(organization)
        session.flush()
        session.add(member)
        session.commit()
    return member


def find(email: str) -> Member | None:
    with Session(mfx.engine) as session:
        return session.exec(select(Member).where(Member.email == email)).first()


@app.post("/signup", status_code=201)
async def signup(form: Signup) -> dict[str, str]:
    hashed = await passwords.hash(form.password)
    try:
        return token_for(await run_in_threadpool(found, form.organization, form.email, hashed))
    except IntegrityError:
        raise HTTPException(409, "that address has signed up already") from None


@app.post("/login")
async def login(form: Login) -> dict[str, str]:
    member = await run_in_threadpool(find, form.email)
    if not await passwords.verify(form.password, member and member.password):
        raise HTTPException(401, "wrong address or password")
    return token_for(member)
