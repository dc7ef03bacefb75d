"""Every entrance against every kind of rule."""

import json
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import pytest
from fastapi import Depends, HTTPException

import fastapi_maniflex
from fastapi_maniflex import ApiError, HasPermission, HasRole, HasScope, Principal, Through
from fastapi_maniflex.db.sql.scope import Visibility
from tests.access.matrix.entrances import ENTRANCES, FIELD_PROBES
from tests.access.matrix.world import (
    GONE,
    SECRETS,
    TITLE,
    Base,
    Guard,
    build_app,
    login,
    put_files,
    put_history,
    put_job,
    rows,
)

INSIDER = {
    "user_id": "ann",
    "tenant_id": "a",
    "roles": ["staff"],
    "scopes": ["docs"],
    "permissions": ["docs:*"],
}


def staff_only(principal: Annotated[Principal | None, Depends(login)]):
    if not (principal and "staff" in principal.roles):
        raise HTTPException(403)
    return principal


def staff_hook(ctx):
    if "staff" not in ctx.principal.roles:
        raise ApiError(403, "FORBIDDEN", "staff only")


def scope(outsider, options):
    return Guard(outsider, options, is_scope=True)


GUARDS = {
    "another tenant": scope({"tenant_id": "b"}, lambda _: {"tenant_field": "org"}),
    "no tenant": scope({"tenant_id": None}, lambda _: {"tenant_field": "org"}),
    "another owner": scope({"user_id": "bob"}, lambda _: {"owner_field": "owner", "tenant_field": "org"}),
    "an admin of another tenant": scope(
        {"tenant_id": "b", "roles": ["admin"]},
        lambda _: {"owner_field": "owner", "tenant_field": "org", "access": {"manage_all": HasRole("admin")}},
    ),
    "a condition": scope(
        {"user_id": "bob"}, lambda cls: {"scope": lambda ctx: cls.owner == ctx.principal.user_id}
    ),
    "a parent": scope({"tenant_id": "b"}, lambda _: {"scope": Through("folder_id")}),
    "a role": Guard({"roles": []}, lambda _: {"access": HasRole("staff")}),
    "a token scope": Guard({"scopes": ["other"]}, lambda _: {"access": HasScope("docs")}),
    "a permission": Guard({"permissions": ["doc:*"]}, lambda _: {"access": HasPermission("docs:use")}),
    "its own auth": Guard({"roles": []}, lambda _: {"auth": staff_only}),
    "its dependencies": Guard({"roles": []}, lambda _: {"dependencies": [Depends(staff_only)]}),
    "its router's dependencies": Guard({"roles": []}, included_with={"dependencies": [Depends(staff_only)]}),
    "an Auth hook": Guard({"roles": []}, hook=staff_hook),
}


class Trial:
    def __init__(self, site, guard):
        self.site, self.guard = site, guard
        self.client = site.serve(build_app(site, guard))
        self.reset()

    def reset(self):
        with self.site.engine.begin() as connection:
            for table in reversed(Base.metadata.sorted_tables):
                connection.execute(table.delete())
            put_history(connection)
            put_job(connection)
        self.site.add(*rows())
        self.untouched = self.contents()

    def contents(self):
        with self.site.engine.connect() as connection:
            return [
                sorted(map(repr, connection.execute(table.select()))) for table in Base.metadata.sorted_tables
            ]

    def attempt(self, entrance, caller):
        """The reply, and whether the caller saw or changed anything."""
        put_files(self.client.app.state.storage)
        self.client.headers = {"X-Caller": json.dumps(caller)} if caller else {}
        response = entrance.send(self.client)
        assert response.status_code < 500, response.text
        if changed := self.contents() != self.untouched:
            self.reset()
        return response, changed or (response.is_success and entrance.got_through(response))

    def breaches(self, caller, entrances=ENTRANCES):
        for name, entrance in entrances.items():
            # An upload or a job is its maker's, whatever that caller's other rights.
            is_maker = caller is not None and all(
                caller[key] == INSIDER[key] for key in ("user_id", "tenant_id")
            )
            if entrance.maker_only and is_maker:
                continue
            if self.guard.is_scope or not entrance.scope_only or caller is None:
                response, got_through = self.attempt(entrance, caller)
                if got_through or TITLE in response.text or GONE in response.text:
                    yield name


# Only a scope is SQL, and these are its three forms.
IN_SQL = ("another owner", "a condition", "a parent")
QUICK = ("another owner", "its router's dependencies")
CASES = [
    pytest.param(guard, database, id=f"{database}-{name}", marks=() if name in QUICK else pytest.mark.slow)
    for name, guard in GUARDS.items()
    for database in (["sqlite", "postgres", "mysql"] if name in IN_SQL else ["sqlite"])
]


@pytest.mark.parametrize(("guard", "database_url"), CASES, indirect=["database_url"])
def test_a_guard_closes_every_entrance_to_outsiders_only(owned_site, guard):
    trial = Trial(owned_site, guard)
    # The insider goes first, so that the outsider meets statements that are already cached.
    assert [name for name, entrance in ENTRANCES.items() if not trial.attempt(entrance, INSIDER)[1]] == []
    assert list(trial.breaches(INSIDER | guard.outsider)) == []
    assert list(trial.breaches(None)) == []


@pytest.mark.parametrize("site", ["sync", "async"], indirect=True)
def test_a_scope_holds_on_the_apps_own_session(site):
    assert list(Trial(site, GUARDS["a parent"]).breaches(INSIDER | {"tenant_id": "b"})) == []


def test_no_entrance_shows_a_secret_field(owned_site):
    trial = Trial(owned_site, GUARDS["another tenant"])
    entrances = {name: entrance for name, entrance in ENTRANCES.items() if not entrance.trusted}
    for roles, allowed in ([], set()), (["pay"], {SECRETS["salary"]}):
        caller = INSIDER | {"roles": roles}
        replies = "".join(trial.attempt(entrance, caller)[0].text for entrance in entrances.values())
        assert set(re.findall(r"secret-\w+", replies)) == allowed


@pytest.mark.parametrize("name", SECRETS)
def test_a_secret_field_cannot_be_probed(owned_site, name):
    trial = Trial(owned_site, GUARDS["another tenant"])
    for label, probe in FIELD_PROBES.items():
        body = json.loads(json.dumps(probe.body).replace("{}", name))
        probe = replace(probe, request=probe.request.replace("{}", name), body=body)
        assert not trial.attempt(probe, INSIDER)[1], label
        assert trial.attempt(probe, INSIDER | {"roles": ["pay"]})[1] == (name == "salary"), label


def places_where_a_scope_enters():
    package = Path(fastapi_maniflex.__file__).parent
    for path in sorted(package.rglob("*.py")):
        for number, line in enumerate(path.read_text().splitlines(), start=1):
            if ".conditions(" in line:
                yield pytest.param((str(path), number), id=f"{path.name}:{number}")


@pytest.mark.parametrize("place", list(places_where_a_scope_enters()))
@pytest.mark.slow
def test_the_matrix_notices_a_statement_without_its_scope(one_site, monkeypatch, place):
    conditions = Visibility.conditions

    def forgetful(self, *arguments, **options):
        caller = sys._getframe(1)
        found = conditions(self, *arguments, **options)
        return [] if (caller.f_code.co_filename, caller.f_lineno) == place else found

    monkeypatch.setattr(Visibility, "conditions", forgetful)
    assert next(Trial(one_site, GUARDS["a parent"]).breaches(INSIDER | {"tenant_id": "b"}), None)
