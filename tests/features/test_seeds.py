import asyncio
import json
import logging
import zipfile
from datetime import date
from typing import Annotated

import pytest
from fastapi import BackgroundTasks, Depends
from fastapi.testclient import TestClient
from sqlalchemy import JSON
from sqlmodel import Field, Session, select

from fastapi_maniflex import (
    ApiError,
    AuditLog,
    ConfigurationError,
    ForbiddenValues,
    HasRole,
    Limits,
    ReadOnly,
    Seed,
    SetField,
    Slugify,
    Step,
    WritableBy,
    WriteOnly,
)
from fastapi_maniflex.auth import HashField, Passwords
from tests.support.harness import Site, by_headers, column, created, new_base
from tests.support.versions import LocaleStringWithField

Base = new_base()


class Genre(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str = Field(unique=True, max_length=10)
    parent_id: int | None = Field(default=None, foreign_key="genre.id")
    since: date | None = None


class Book(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    title: str
    genre_id: int = Field(foreign_key="genre.id")


class Account(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str
    owner: str
    name: str
    slug: str = ""
    password: Annotated[str, WriteOnly]
    role: Annotated[str, WritableBy(HasRole("root"))] = "member"
    credit: Annotated[int, ReadOnly] = 0
    source: str = ""


class Country(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: Annotated[LocaleStringWithField, ReadOnly] = Field(default={}, sa_type=JSON)


class Team(Base, table=True):
    id: int = Field(primary_key=True)
    captain_id: int | None = Field(default=None, foreign_key="player.id")


class Player(Base, table=True):
    id: int = Field(primary_key=True)
    team_id: int = Field(foreign_key="team.id")


@pytest.fixture
def file(tmp_path):
    def write(content, name="rows.csv"):
        path = tmp_path / (name if isinstance(content, str | bytes) else "rows.json")
        text = content if isinstance(content, str | bytes) else json.dumps(content)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


def seeded(site, *seeds, model=Genre, **options):
    mfx = site.maniflex(**options)
    mfx.register(model).use(*seeds)
    return mfx


def start(site, mfx):
    with TestClient(site.app(mfx)):
        pass


def failure(site, mfx):
    with pytest.raises(ConfigurationError) as caught:
        start(site, mfx)
    return str(caught.value)


def ledger(site):
    return site.sql("SELECT table_name, name FROM maniflex_seeds ORDER BY 1, 2")


async def one_genre(ctx):
    await ctx.repo(Genre).create({"id": 7, "name": "Crime"})


def test_parents_come_first_and_chosen_keys_are_kept(site, file):
    mfx = seeded(site, Seed(file([{"title": "Emma", "genre_id": 2}])), model=Book)
    genres = file("ID;Name;Parent Id\n;Essays;\n9;Noir;2\n2;Crime;1\n1;Fiction;\n")
    mfx.register(Genre).use(Seed(str(genres)))
    client = site.serve(mfx)
    rows = site.sql("SELECT id, name, parent_id FROM genre ORDER BY id")
    assert rows == [(1, "Fiction", None), (2, "Crime", 1), (9, "Noir", 2), (10, "Essays", None)]
    assert column(client.get("/books"), "title") == ["Emma"]
    assert created(client.post("/genres", json={"name": "Poetry"}))["id"] == 11
    assert ledger(site) == [("book", "default"), ("genre", "default")]


def test_a_seed_runs_once_and_its_file_may_then_go(owned_site, file, caplog):
    caplog.set_level(logging.INFO, "fastapi_maniflex")
    path = file("name\nCrime\n")
    start(owned_site, seeded(owned_site, Seed(path)))
    path.unlink()
    start(owned_site, seeded(owned_site, Seed(path), Seed(file([{"name": "Noir"}]), name="more")))
    assert owned_site.sql("SELECT id, name FROM genre ORDER BY id") == [(1, "Crime"), (2, "Noir")]
    assert [line for line in caplog.messages if line.startswith("The seed")] == [
        "The seed 'default' of Genre (rows.csv) starts",
        "The seed 'default' of Genre (rows.csv) is done",
        "The seed 'default' of Genre (rows.csv) is skipped: it has run before",
        "The seed 'more' of Genre (rows.json) starts",
        "The seed 'more' of Genre (rows.json) is done",
    ]


def test_a_function_runs_before_services_and_its_keys_move_sequences(owned_site):
    async def both(ctx):
        await one_genre(ctx)
        await ctx.execute("INSERT INTO book (id, title, genre_id) VALUES (40, 'Emma', 7)")

    mfx, seen = seeded(owned_site, Seed(both), model=Book), []
    mfx.register(Genre)

    @mfx.service
    async def look():
        seen.append(owned_site.count("book"))
        yield

    client = owned_site.serve(mfx)
    assert seen == [1]
    assert created(client.post("/genres", json={"name": "Noir"}))["id"] == 8
    assert created(client.post("/books", json={"title": "Kim", "genre_id": 8}))["id"] == 41


def test_a_sequence_does_not_go_back(postgres_url, file):
    with Site(postgres_url, "owned") as site:
        start(site, site.maniflex(Genre))
        site.sql("ALTER SEQUENCE genre_id_seq RESTART 500")
        client = site.serve(seeded(site, Seed(file("id,name\n3,Crime\n"))))
        assert created(client.post("/genres", json={"name": "Noir"}))["id"] >= 500


def test_in_a_cycle_of_models_the_nullable_key_gives_way(one_site, file):
    mfx = seeded(one_site, Seed(file("id,team_id\n1,5\n")), model=Player)
    mfx.register(Team).use(Seed(file([{"id": 5}])))
    start(one_site, mfx)
    assert one_site.sql("SELECT id, team_id FROM player") == [(1, 5)]


@pytest.mark.parametrize("operations", [[], ["list"]])
def test_the_system_sets_protected_fields_and_hooks_apply(owned_site, file, operations):
    passwords = Passwords("bcrypt", rounds=4)
    path = file("org,owner,name,password,role,credit,source\nb,bob,Bob,secret,admin,5,file\n")
    mfx = owned_site.maniflex(auth=by_headers)
    accounts = mfx.register(
        Account, operations=operations, tenant_field="org", owner_field="owner", access=HasRole("root")
    ).use(
        Seed(path),
        HashField("password", passwords),
        Slugify("name"),
        SetField("source", "api"),
        ForbiddenValues("role", "admin"),
        AuditLog("table"),
    )

    @accounts.before(Step.SERVICE, operations=["create"])
    def shout(ctx):
        ctx.body["name"] = ctx.body["name"].upper()

    @mfx.before(Step.AUTH)
    @mfx.after(Step.RESPONSE)
    def refuse(ctx):
        raise ApiError(403, "FORBIDDEN", "no")

    start(owned_site, mfx)
    ((password, *rest),) = owned_site.sql(
        "SELECT password, org, owner, name, slug, role, credit, source FROM account"
    )
    assert rest == ["b", "bob", "BOB", "bob", "admin", 5, "file"]
    assert asyncio.run(passwords.verify("secret", password))
    assert owned_site.count("maniflex_audit") == 1


def test_a_protected_field_keeps_all_its_translations(one_site, file):
    row = {"name_i18n": {"en": "Spain", "fr": "Espagne"}, "name": "Spain"}
    client = one_site.serve(seeded(one_site, Seed(file([row])), model=Country))
    assert column(client.get("/countries"), "name_i18n") == [row["name_i18n"]]


def test_a_hook_gets_its_dependencies_and_the_seeds_own_session(database_url, file):
    with Site(database_url, "sync") as site:
        mfx, counts, told = seeded(site, Seed(file("name\nCrime\nNoir\n"))), [], []

        @mfx.after(Step.DB)
        def count(ctx, tasks: BackgroundTasks, session: Annotated[Session, Depends(site.get_session)]):
            counts.append(len(session.exec(select(Genre)).all()))
            tasks.add_task(lambda: told.append(site.count("genre")))

        start(site, mfx)
        assert (counts, told) == ([1, 2], [2, 2])


def test_every_fault_is_named_and_nothing_is_kept(owned_site, file):
    path = file("name,Parent ID,since\nCrime,,\nCrime,,\nNoir,77,\nEssays,,soon\n")
    lines = failure(owned_site, seeded(owned_site, Seed(path))).splitlines()[1:]
    places = [line.removeprefix("- The seed 'default' of Genre (rows.csv) failed: ") for line in lines]
    assert [each.partition(":")[0] for each in places] == [
        "row 3, 'name'",
        "row 4, 'Parent ID'",
        "row 5, 'since'",
    ]
    assert (owned_site.count("genre"), ledger(owned_site)) == (0, [])


def test_a_failed_function_is_undone_and_earlier_seeds_stay(owned_site, file):
    async def broken(ctx):
        await one_genre(ctx)
        raise KeyError("oops")

    first = Seed(file("name\nNoir\n"))
    message = failure(owned_site, seeded(owned_site, first, Seed(broken, name="more")))
    assert message == "The seed 'more' of Genre failed: KeyError: 'oops'"
    assert (owned_site.count("genre"), ledger(owned_site)) == (1, [("genre", "default")])
    start(owned_site, seeded(owned_site, first, Seed(one_genre, name="more")))
    assert owned_site.count("genre") == 2


def test_a_bug_in_a_hook_names_its_row(one_site, file):
    mfx = seeded(one_site, Seed(file("name\nCrime\n")))
    mfx.before(Step.SERVICE)(lambda ctx: ctx.principal.user_id)
    assert failure(one_site, mfx).endswith("'user_id'. It came from row 2")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("name,colour\nCrime,red\n", "row 1, 'colour': There is no such field"),
        ("name,since\nCrime,03/04/2030\n", "dates=dmy"),
        ("id,name,parent_id\n1,Crime,2\n2,Noir,1\n", "row 2, 'parent_id'"),
        ("name\n", "has no rows"),
        ([], "has no rows"),
        ({"name": "Crime"}, "should be a JSON array"),
        ([{"name": "Crime"}, 3], "row 2: This should be a JSON object"),
        ([{"nmae": "Crime"}], "row 1, 'nmae': There is no such field; did you mean 'name'?"),
        ([{"name": "Crime"}, {"name": "Far too long a name"}], "row 2, 'name'"),
        ([{"id": [1], "name": "Crime", "parent_id": {}}], "row 1, 'id'"),
    ],
)
def test_a_bad_file_stops_start_up(one_site, file, content, expected):
    assert expected in failure(one_site, seeded(one_site, Seed(file(content))))
    assert (one_site.count("genre"), ledger(one_site)) == (0, [])


def test_a_file_that_is_missing_or_not_json_is_named(one_site, file):
    assert "gone.csv cannot be read" in failure(one_site, seeded(one_site, Seed("gone.csv")))
    message = failure(one_site, seeded(one_site, Seed(file('[\n{"name": }]', "a.json"))))
    assert "(a.json) failed: the file is not JSON" in message and "line 2" in message


def test_a_zipped_file_is_read_with_an_imports_options_and_without_its_limit(one_site, tmp_path):
    with zipfile.ZipFile(tmp_path / "app.zip", "w") as archive:
        archive.writestr("a.csv", "id,name,since,note\n4,Łódź,03/04/2030,x\n6,Noir,,\n".encode("cp1250"))
    with zipfile.ZipFile(tmp_path / "app.zip") as archive:
        seed = Seed(zipfile.Path(archive, "a.csv"), dates="dmy", encoding="cp1250", ignore="note")
        start(one_site, seeded(one_site, seed, limits=Limits(import_rows=1)))
    assert one_site.sql("SELECT id, name, since FROM genre") == [(4, "Łódź", "2030-04-03"), (6, "Noir", None)]
