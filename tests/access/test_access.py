"""Rules, scopes and field rules, beyond what the matrix covers."""

import json
from typing import Annotated
from uuid import UUID

import pytest
from pydantic import computed_field
from sqlalchemy import or_
from sqlmodel import Field, Relationship, select

from fastapi_maniflex import (
    Authenticated,
    Blocked,
    ConfigurationError,
    Filterable,
    HasPermission,
    HasRole,
    HasScope,
    Immutable,
    Model,
    Policy,
    Principal,
    Public,
    ReadableBy,
    ReadOnly,
    Restore,
    SoftDelete,
    Step,
    Through,
    WritableBy,
)
from tests.access.matrix.world import login
from tests.support.harness import bad_fields, column, created, data, error, new_base, recorded_statements

Base = new_base()
ADMIN = HasRole("admin")


class Org(Base, Model, table=True):
    name: str = ""


class Task(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: int
    owner: Annotated[str, ReadOnly]
    title: Annotated[str, Filterable] = ""
    notes: list["Note"] = Relationship(back_populates="task")


class Note(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    task_id: int = Field(foreign_key="task.id")
    task: Task = Relationship(back_populates="notes")


class Staff(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    role: Annotated[str, WritableBy(ADMIN)] = "member"
    pay: Annotated[int, ReadableBy(ADMIN), WritableBy(ADMIN)] = 10
    born: Annotated[int, ReadableBy(ADMIN), Immutable] = 1990
    org_id: Annotated[UUID | None, ReadableBy(ADMIN)] = Field(default=None, foreign_key="orgs.id")
    org: Org | None = Relationship()

    @computed_field
    @property
    def yearly(self) -> Annotated[int, ReadableBy(ADMIN)]:
        return self.pay * 12


def caller(user_id="ann", tenant_id=1, **rest):
    return {"X-Caller": json.dumps({"user_id": user_id, "tenant_id": tenant_id, **rest})}


ANN, BOB, BOSS = caller(), caller("bob"), caller("eve", roles=["admin"])
OWNED = {"owner_field": "owner", "tenant_field": "org"}


def serve(site, *registrations):
    mfx = site.maniflex(auth=login)
    for cls, options in registrations:
        mfx.register(cls, **options)
    return site.serve(mfx.use(Restore()))


def test_everything_is_protected_but_the_exemptions(one_site):
    client = serve(one_site, (Org, {"access": {"read": Public}}), (Staff, {"access": {"create": Public}}))
    refused = client.post("/orgs", content="not even JSON")
    assert (error(refused, 401)["code"], refused.headers["www-authenticate"]) == ("UNAUTHORIZED", "Bearer")
    org = created(client.post("/orgs", json={}, headers=ANN))
    assert data(client.get("/orgs")) == [data(client.get(f"/orgs/{org['id']}"))]
    created(client.post("/staff", json={}))
    for method, url in (
        ("GET", "/staff"),
        ("HEAD", "/staff/1"),
        ("PATCH", "/staff/1"),
        ("DELETE", "/staff/1"),
    ):
        assert client.request(method, url).status_code == 401
    assert client.options("/staff").status_code == 200


@pytest.mark.parametrize(
    ("rule", "passes", "fails"),
    [
        (ADMIN | HasScope("x"), {"scopes": ["x"]}, {"roles": ["x"]}),
        (ADMIN & HasScope("x"), {"roles": ["admin"], "scopes": ["x"]}, {"scopes": ["x"]}),
        (HasPermission("orgs:write"), {"roles": ["editor"]}, {"roles": ["viewer"]}),
        (HasPermission("orgs:write"), {"roles": ["root"]}, {"permissions": ["org*"]}),
        ((lambda principal: principal.claims["pro"]) | ADMIN, {"claims": {"pro": True}}, {}),
        (lambda principal: principal.user_id == "ann", {}, {"user_id": "bob"}),
        (Authenticated & (lambda principal: principal.user_id == "ann" or "truthy"), {}, {"user_id": "bob"}),
    ],
)
def test_rules_and_policies(one_site, rule, passes, fails):
    mfx = one_site.maniflex(auth=login).use(
        Policy({"editor": ["orgs:write"], "viewer": ["orgs:read"], "root": ["*"]})
    )
    mfx.register(Org, access={"write": rule})
    client = one_site.serve(mfx)
    created(client.post("/orgs", json={}, headers=caller(**passes)))
    error(client.post("/orgs", json={}, headers=caller(**fails)), 403, "FORBIDDEN")
    assert len(data(client.get("/orgs", headers=caller(**fails)))) == 1


def test_a_blocked_operation_is_405_for_everyone_and_undocumented(one_site):
    client = serve(one_site, (Task, {**OWNED, "access": {"delete": Blocked}}))
    for headers in {}, BOSS:
        response = client.delete("/tasks/1", headers=headers)
        assert error(response, 405)["code"] == "METHOD_BLOCKED"
        assert response.headers["allow"] == "GET, HEAD, OPTIONS, PATCH"
    error(client.post("/tasks/1/restore", headers=BOSS), 405)
    error(client.get("/tasks?filter=deleted_at:not_null", headers=BOSS), 403)
    assert list(client.app.openapi()["paths"]["/tasks/{id}"]) == ["get", "patch"]


def test_the_server_stamps_owner_and_tenant(site):
    client = serve(site, (Task, OWNED))
    task = created(client.post("/tasks", json={"org": 2, "owner": "bob"}, headers=caller(tenant_id="1")))
    assert (task["org"], task["owner"]) == (1, "ann")
    assert data(client.patch("/tasks/1", json={"org": 2, "owner": "bob"}, headers=ANN)) == task
    assert list(client.app.openapi()["components"]["schemas"]["TaskCreateBody"]["properties"]) == ["title"]


def test_a_hook_cannot_move_a_row_and_an_override_cannot_drop_the_scope(one_site):
    mfx = one_site.maniflex(auth=login)
    tasks = mfx.register(Task, **OWNED, access={"manage_all": ADMIN})

    @tasks.replace(Step.VALIDATE)
    async def careless(ctx):
        ctx.body |= {"org": 2, "owner": "zed"}

    client = one_site.serve(mfx)
    assert created(client.post("/tasks", json={}, headers=ANN))["org"] == 1
    assert data(client.patch("/tasks/1", json={}, headers=ANN))["org"] == 1
    assert data(client.patch("/tasks/1", json={}, headers=BOSS))["owner"] == "ann"
    error(client.patch("/tasks/1", json={}, headers=BOB), 404)


@pytest.mark.parametrize("tenant_id", [None, "", "acme", True, 1.5, 2**70, [1]])
def test_an_identity_without_a_usable_value_is_403_before_validation(owned_site, tenant_id):
    client = serve(owned_site, (Task, OWNED))
    error(client.get("/tasks", headers=caller(tenant_id=tenant_id)), 403)
    error(client.post("/tasks", json={"title": None}, headers=caller(tenant_id=tenant_id)), 403)


def test_anothers_row_is_404_whatever_else_is_wrong(owned_site):
    client = serve(owned_site, (Task, {**OWNED, "fields": {"title": [WritableBy(ADMIN)]}}))
    client.post("/tasks", json={}, headers=ANN)
    replies = [client.patch(f"/tasks/{key}", json={"title": None}, headers=BOB) for key in (1, 2)]
    assert error(replies[0], 404) == error(replies[1], 404)


def test_some_roles_see_across_owners_and_others_manage(owned_site):
    access = {"see_all": HasRole("support"), "manage_all": ADMIN}
    client = serve(owned_site, (Task, {**OWNED, "access": access}), (Note, {"scope": Through("task")}))
    support = caller("sam", roles=["support"])
    for headers in ANN, ANN, support:
        client.post("/tasks", json={}, headers=headers)
    created(client.post("/notes", json={"task_id": 1}, headers=ANN))
    assert column(client.get("/tasks", headers=support), "owner") == ["ann", "ann", "sam"]
    error(client.patch("/tasks/1", json={}, headers=support), 404)
    assert column(client.get("/notes", headers=support), "id") == [1]
    error(client.delete("/notes/1", headers=support), 404)
    error(client.post("/notes", json={"task_id": 1}, headers=support), 403)

    assert data(client.patch("/tasks/1", json={"title": "x"}, headers=BOSS))["owner"] == "ann"
    assert client.delete("/tasks/2", headers=BOSS).status_code == 204
    deleted = "/tasks?filter=deleted_at:not_null"
    assert [column(client.get(deleted, headers=each), "id") for each in (ANN, BOSS, support)] == [
        [2],
        [2],
        [],
    ]
    assert created(client.post("/tasks", json={}, headers=BOSS))["owner"] == "eve"
    assert owned_site.count("note") == 1


def test_a_new_row_may_be_its_own_owner(owned_site):
    client = serve(owned_site, (Org, {"tenant_field": "id", "access": {"create": Public}}))
    first, _ = (created(client.post("/orgs", json={})) for _ in range(2))
    assert data(client.get("/orgs", headers=caller(tenant_id=first["id"]))) == [first]


def test_a_write_that_would_leave_the_scope_is_undone(owned_site):
    client = serve(owned_site, (Task, {**OWNED, "scope": lambda ctx: Task.title != "closed"}))
    error(client.post("/tasks", json={"title": "closed"}, headers=ANN), 403)
    key = created(client.post("/tasks", json={}, headers=ANN))["id"]
    error(client.patch(f"/tasks/{key}", json={"title": "closed"}, headers=ANN), 403)
    assert owned_site.sql("SELECT title FROM task") == [("",)]


@pytest.mark.parametrize(
    ("scope", "outcome"),
    [
        (lambda ctx: Note.task_id.in_(select(Task.id).where(Task.owner == ctx.principal.user_id)), [1]),
        (lambda ctx: Note.task.has(Task.owner == "bob"), [2]),
        (lambda ctx: True, [1, 2]),
        (lambda ctx: False, []),
        pytest.param(lambda ctx: or_(), [], marks=pytest.mark.filterwarnings("ignore:Invoking or_")),
        (lambda ctx: None, 403),
        (lambda ctx: "1 = 1", 403),
        (lambda ctx: Note.id == ctx.principal.claims["absent"], 403),
        (lambda ctx: Task.owner == ctx.principal.user_id, 403),
    ],
)
def test_a_scope_that_cannot_be_computed_denies(owned_site, scope, outcome):
    client = serve(owned_site, (Task, {"fields": {}, "operations": ["list"]}), (Note, {"scope": scope}))
    owned_site.add(Task(org=1, owner="ann"), Task(org=1, owner="bob"), Note(task_id=1), Note(task_id=2))
    direct, nested = (client.get(url, headers=ANN) for url in ("/notes", "/tasks?include=notes"))
    if outcome == 403:
        assert direct.status_code == nested.status_code == 403
    else:
        assert (
            column(direct, "id") == [note["id"] for task in data(nested) for note in task["notes"]] == outcome
        )


def test_a_scope_costs_no_statement_and_the_repository_can_drop_it(owned_site):
    mfx = owned_site.maniflex(auth=login)
    mfx.register(Task, **OWNED)

    @mfx.register(Note, scope=Through("task")).after(Step.DB, operations=["create"])
    async def count(ctx):
        tasks = ctx.repo(Task)
        await tasks.create({"org": 9, "owner": "bob"})
        ctx.meta["tasks"] = [await tasks.count(), await tasks.unscoped().count()]

    client = owned_site.serve(mfx)
    for headers in ANN, BOB:
        client.post("/tasks", json={}, headers=headers)
    assert client.post("/notes", json={"task_id": 1}, headers=ANN).json()["meta"] == {"tasks": [2, 3]}
    with recorded_statements() as statements:
        client.get("/notes?include=task", headers=ANN)
    assert len(statements) == 2


def test_a_field_that_the_caller_may_not_write(owned_site):
    client = serve(owned_site, (Org, {}), (Staff, {}))
    assert bad_fields(client.post("/staff", json={"role": "admin", "pay": 99}, headers=ANN), 403) == [
        "pay",
        "role",
    ]
    row = created(client.post("/staff", json={"role": "member"}, headers=ANN))
    assert row == {"id": 1, "role": "member"} == data(client.patch("/staff/1", json=row, headers=ANN))
    # The right value of a concealed field is refused like a wrong one.
    for body in {"role": "admin"}, {"role": None}, {"pay": 10}, {"pay": 11}, {"born": 1990}, {"born": 1}:
        assert bad_fields(client.patch("/staff/1", json=body, headers=ANN), 403) == list(body)
    assert data(client.patch("/staff/1", json={"pay": 20, "born": 1990}, headers=BOSS))["yearly"] == 240


def test_a_relation_does_not_give_away_a_concealed_key(one_site):
    client = serve(one_site, (Org, {}), (Staff, {}))
    for url in "/staff?include=org", "/staff?filter=org.id:not_null":
        assert "Staff.org_id" in error(client.get(url, headers=ANN), 403)["message"]
        data(client.get(url, headers=BOSS))


@pytest.mark.parametrize(
    ("cls", "options", "message"),
    [
        (Task, {"owner_field": "onwer"}, "did you mean 'owner'"),
        (Org, {"access": {"raed": ADMIN}}, "did you mean 'read'"),
        (Org, {"access": "admin"}, r"HasRole\('admin'\)"),
        (Org, {"access": {"read": HasRole}}, "is not a rule"),
        (Org, {"access": {"read": None}}, "is not a rule"),
        (Org, {"access": {"see_all": ADMIN}}, "Add owner_field="),
        (Org, {"scope": Org.name == "x"}, "plain function of ctx"),
        (Org, {"fields": {"id": [ReadableBy(ADMIN)]}}, "in every URL"),
        (Org, {"fields": {"name": [ReadableBy]}}, "needs its arguments"),
        (Staff, {"fields": {"yearly": [Filterable]}}, "does not apply to a computed field"),
        (Note, {"scope": Through("task")}, "no foreign key to a registered model"),
        (Task, {**OWNED, "access": {"create": Public}}, "create is public"),
        (Task, {"owner_field": "owner", "access": {"read": Public}}, '"see_all": Public'),
    ],
)
def test_a_rule_that_cannot_be_honoured_stops_start_up(one_site, cls, options, message):
    with pytest.raises(ConfigurationError, match=message):
        serve(one_site, (cls, options))


def test_a_parent_needs_a_scope_of_its_own(one_site):
    with pytest.raises(ConfigurationError, match="Task, which has no scope"):
        serve(one_site, (Task, {"operations": []}), (Note, {"scope": Through("task")}))


def test_slips_that_would_grant_too_much_raise_at_once():
    async def is_admin(principal):
        return False

    with pytest.raises(TypeError, match=r"with \| and &"):
        ADMIN and HasScope("x")
    with pytest.raises(ConfigurationError):
        ReadableBy(is_admin)
    with pytest.raises(ConfigurationError):
        Policy({"editor": "posts:*"})
    with pytest.raises(TypeError):
        Principal(roles="admin")
