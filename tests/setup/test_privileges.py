"""Start-up warns of privileges and credentials that clients can reach."""

import pytest
from pydantic import SecretStr
from sqlalchemy import String
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Authenticated,
    ForbiddenValues,
    HasRole,
    Hidden,
    Immutable,
    NestedWrites,
    Public,
    ReadableBy,
    ReadOnly,
    WritableBy,
    WriteOnly,
)
from tests.support.harness import by_headers, new_base

Base = new_base()
ADMIN = HasRole("admin")


class Keyed(Base):
    id: int | None = Field(default=None, primary_key=True)


class User(Keyed, table=True):
    is_superuser: bool = False
    hashed_password: str = ""


class Role(Keyed, table=True):
    pass


class MemberRole(Base, table=True):
    member_id: int = Field(foreign_key="member.id", primary_key=True)
    role_id: int = Field(foreign_key="role.id", primary_key=True)


class Member(Keyed, table=True):
    roles: list[Role] = Relationship(link_model=MemberRole)


class Pilot(Keyed, table=True):
    email: str = ""
    password: str = ""
    role: str = "cadet"
    resetToken: str = ""
    password_hint: str = ""
    is_active: bool = True


class ChatMessage(Keyed, table=True):
    role: str = "assistant"
    is_root: bool = False
    max_tokens: int = 0
    next_page_token: str = ""
    content_hash: str = ""
    salt: str = ""


class Webhook(Keyed, table=True):
    secret: str = ""
    api_key: SecretStr | None = Field(default=None, sa_type=String)


@pytest.fixture
def warnings_of(one_site, caplog):
    """Starts an app, and returns its warnings by the name of their finding."""

    def start(model, *features, others=(), **options):
        mfx = one_site.maniflex(auth=by_headers)
        mfx.register(model, **options).use(*features)
        for other, other_options in others:
            mfx.register(other, **other_options)
        caplog.clear()
        one_site.serve(mfx)
        return {each.finding: each.getMessage() for each in caplog.records if each.levelname == "WARNING"}

    return start


def test_each_warning_gives_the_fix(warnings_of):
    found = warnings_of(User, owner_field="id")
    assert found.keys() == {"User.is_superuser", "User.hashed_password"}
    assert 'WritableBy(HasRole("admin"))' in found["User.is_superuser"]
    assert "read it and store any value in it. Mark it Hidden" in found["User.hashed_password"]


@pytest.mark.parametrize(
    ("markers", "options", "is_reported"),
    [
        ([WritableBy(ADMIN)], {}, False),
        ([WritableBy(Public)], {}, False),
        ([WritableBy(lambda caller: 1 / 0)], {}, False),
        ([ReadOnly], {}, False),
        ([], {"access": {"write": ADMIN}}, False),
        ([], {"operations": ["list", "read"]}, False),
        ([Immutable], {"access": {"create": ADMIN}}, False),
        ([Immutable], {}, True),
        ([WritableBy(Authenticated)], {}, True),
        ([ReadableBy(ADMIN)], {}, True),
        ([], {"access": ADMIN | HasRole("user")}, True),
        ([], {"access": {"write": ADMIN, "create": Public}}, True),
    ],
)
def test_what_protects_a_privilege(warnings_of, caplog, markers, options, is_reported):
    found = warnings_of(User, fields={"is_superuser": markers}, **options)
    assert ("User.is_superuser" in found) == is_reported
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


@pytest.mark.parametrize(
    ("markers", "options", "problem"),
    [
        ([Hidden], {}, None),
        ([], {"operations": []}, None),
        ([ReadableBy(Public), WritableBy(Public)], {}, None),
        ([WriteOnly], {}, "may store any value in it."),
        ([ReadOnly], {}, "may read it."),
        ([], {"access": ADMIN}, "may read it and store"),
    ],
)
def test_what_protects_a_hash(warnings_of, markers, options, problem):
    found = warnings_of(User, fields={"hashed_password": markers}, **options).get("User.hashed_password")
    assert found is None if problem is None else problem in found


def test_a_model_with_an_email_and_a_password_is_an_account(warnings_of):
    found = warnings_of(Pilot)
    assert found.keys() == {"Pilot.password", "Pilot.role", "Pilot.resetToken"}
    assert "HashField('password')" in found["Pilot.password"]


def test_the_suggested_fixes_end_the_warnings(warnings_of):
    from fastapi_maniflex.auth import HashField

    features = HashField("password"), ForbiddenValues("role", "captain")
    assert warnings_of(Pilot, *features, fields={"password": [WriteOnly], "resetToken": [Hidden]}) == {}


def test_the_same_words_are_harmless_in_other_models(warnings_of):
    assert warnings_of(ChatMessage, others=[(Webhook, {})]).keys() == {"Webhook.secret"}
    assert warnings_of(Webhook, fields={"secret": [WriteOnly]}) == {}


def test_roles_that_a_nested_write_can_link_are_reported(warnings_of):
    def found(*others):
        return warnings_of(Member, NestedWrites("roles"), others=[(Role, {}), *others]).keys()

    assert found() == {"Member.roles"}
    assert found((MemberRole, {"operations": []})) == {"Member.roles", "MemberRole.role_id"}
    assert not found((MemberRole, {"access": {"write": ADMIN}}))
