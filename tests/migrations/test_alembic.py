"""Revisions as autogenerate writes them, run by the real commands on tables that hold rows."""

import json
from pathlib import Path

import pytest
from sqlalchemy import inspect
from sqlalchemy.exc import IntegrityError

from tests.support.doc_examples import blocks
from tests.support.harness import Site
from tests.support.projects import Project

ROOT = Path(__file__).parents[2]

FIRST = """
class Status(enum.Enum):
    DRAFT = "draft"
    LIVE = "live"

class Cents(sa.TypeDecorator):
    impl = sa.BigInteger
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return int(value * 100)

class Team(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str = Field(unique=True)
    motto: str
    size: str = "0"
    status: Status = Field(default=Status.DRAFT, sa_column_kwargs={"server_default": "DRAFT"})

class Hero(SoftDeleteFlag, table=True):
    __table_args__ = (live_unique("name"),)
    id: int | None = Field(default=None, primary_key=True)
    name: str
    nick: str | None = None
    team_id: int = Field(foreign_key="team.id", ondelete="CASCADE")

mfx.register(Team)
mfx.register(Hero)
"""
# A parent loses a column and a constraint, a child gains required columns, and an enum grows and spreads.
SECOND = (
    FIRST.replace('    LIVE = "live"', '    UNDER_REVIEW = "review"\n    LIVE = "live"')
    .replace("    motto: str\n", "")
    .replace('size: str = "0"', "size: int = 0")
    .replace("name: str = Field(unique=True)", "name: str")
    .replace(
        "    nick: str | None = None\n",
        """    nick: str = "it's :none 100%"
    status: Status = Status.UNDER_REVIEW
    fee: Decimal = Field(default=Decimal("1.50"), sa_type=Cents)
    rate: Decimal = Field(default=Decimal("0.25"), max_digits=4, decimal_places=2)
    token: uuid.UUID = Field(default_factory=uuid.uuid4, unique=True)
    seen: datetime = Field(default_factory=lambda: datetime.now().astimezone())
    tags: list[str] = Field(default_factory=list, sa_type=sa.JSON().with_variant(JSONB(), "postgresql"))
    rank: int
    city_id: uuid.UUID | None = Field(default=None, foreign_key="cities.id", index=True)
""",
    )
    + "\nclass City(Model, table=True):\n    status: Status\n"
)


@pytest.fixture
def project(tmp_path, database_url):
    return Project(tmp_path, database_url)


def fill(site):
    site.sql("INSERT INTO team (name, motto, size, status) VALUES ('a', 'go', '12', 'LIVE')")
    site.sql("INSERT INTO hero (name, team_id, nick) VALUES ('x', 1, 'ex'), ('y', 1, NULL)")


def check_second(site):
    assert site.sql("SELECT id, name, size, status FROM team") == [(1, "a", 12, "LIVE")]
    assert site.sql(
        "SELECT name, nick, status, fee, rate, CAST(tags AS text), rank FROM hero ORDER BY id"
    ) == [
        (name, nick, "UNDER_REVIEW", 150, 0.25, "[]", 0)
        for name, nick in [("x", "ex"), ("y", "it's :none 100%")]
    ]
    assert site.sql("SELECT count(DISTINCT token), count(seen) FROM hero") == [(2, 2)]


def test_rows_survive_up_and_down(project, owned_site):
    first = project.migrate(FIRST)
    assert "sqlmodel" not in first
    fill(owned_site)
    second = project.migrate(SECOND)
    assert "main" not in second
    check_second(owned_site)

    project.run("alembic", "downgrade", "-1")
    assert owned_site.sql("SELECT id, name, motto, size, status FROM team") == [(1, "a", "", "12", "LIVE")]
    assert owned_site.sql("SELECT name, team_id FROM hero ORDER BY id") == [("x", 1), ("y", 1)]
    for broken in "hero (name, team_id) VALUES ('x', 1)", "team (name, motto, size) VALUES ('a', '', '')":
        with pytest.raises(IntegrityError):
            owned_site.sql(f"INSERT INTO {broken}")
    project.run("alembic", "downgrade", "base")
    assert inspect(owned_site.engine).get_table_names() == ["alembic_version"]
    assert owned_site.is_sqlite or inspect(owned_site.engine).get_enums() == []
    project.run("alembic", "upgrade", "head")
    project.run("alembic", "check")


def test_revisions_written_on_one_database_run_on_the_other(project, sqlite_url, postgres_url):
    project.migrate(FIRST)
    project.revise(SECOND)
    project.url = postgres_url if project.url == sqlite_url else sqlite_url
    with Site(project.url, "owned") as site:
        project.run("alembic", "upgrade", "+1")
        fill(site)
        project.run("alembic", "upgrade", "head")
        project.run("alembic", "check")
        check_second(site)
        project.run("alembic", "downgrade", "base")


def test_a_revision_that_cannot_work_changes_nothing(project, owned_site):
    project.migrate(FIRST)
    fill(owned_site)
    added = "    extra: int = 1\n    code: str = Field(unique=True)\n    motto: str\n"
    project.revise(FIRST.replace("    motto: str\n", added))
    assert "team.code is required" in project.run("alembic", "upgrade", "head", status=255)
    assert "extra" not in [column["name"] for column in inspect(owned_site.engine).get_columns("team")]


def test_a_new_foreign_key_is_checked_against_the_rows(project, owned_site):
    project.migrate(FIRST.replace('Field(foreign_key="team.id", ondelete="CASCADE")', "0"))
    owned_site.sql("INSERT INTO hero (name, team_id) VALUES ('orphan', 7)")
    project.revise(FIRST)
    project.run("alembic", "upgrade", "head", status=255 if owned_site.is_sqlite else 1)
    assert inspect(owned_site.engine).get_foreign_keys("hero") == []


def test_a_sqlite_rebuild_keeps_what_cannot_be_reflected(tmp_path, sqlite_url, one_site):
    project = Project(tmp_path, sqlite_url)
    source = """
class Note(SQLModel, table=True):
    __table_args__ = (sa.CheckConstraint("length(name) < 9"), {"sqlite_autoincrement": True})
    id: int | None = Field(default=None, primary_key=True)
    name: str = Field(sa_type=sa.String(collation="NOCASE"))
    loud: str | None = Field(default=None, sa_column=sa.Column(sa.String, sa.Computed("upper(name)")))
    hits: int | None = None
    old: int | None = None
mfx.register(Note)
"""
    project.migrate(source)
    for command in [
        "CREATE VIEW names AS SELECT name FROM note",
        "CREATE UNIQUE INDEX by_length ON note (length(name))",
        "CREATE TRIGGER counts AFTER INSERT ON note BEGIN UPDATE note SET hits = 1 WHERE id = new.id; END",
        "INSERT INTO note (name) VALUES ('Ab'), ('gone')",
        "DELETE FROM note WHERE id = 2",
    ]:
        one_site.sql(command)
    project.migrate(source.replace("    old: int | None = None\n", ""))
    one_site.sql("INSERT INTO note (name) VALUES ('new')")
    assert one_site.sql("SELECT id, loud, hits FROM note") == [(1, "AB", 1), (3, "NEW", 1)]
    assert one_site.sql("SELECT name FROM names WHERE name = 'ab'") == [("Ab",)]
    for name in "xy", "far too long":
        with pytest.raises(IntegrityError):
            one_site.sql("INSERT INTO note (name) VALUES (:name)", name=name)


FEATURE = """
from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.setup.feature import Feature

class Extra(Feature):
    def _install(self, registration):
        schema, table = registration.database.schema, registration.model.mapper.local_table
        schema.add(sa.Table("team_log", sa.MetaData(), sa.Column("id", sa.Integer, primary_key=True)))
        schema.extend(table, sa.Column("digest", sa.String))
        schema.extend(table, sa.Index("by_digest", "digest"))
        create = ["CREATE TABLE team_words AS SELECT name || '%:1' AS word FROM team"]
        drop = ["DROP TABLE team_words"]
        create, drop = (dict.fromkeys(["sqlite", "postgresql"], sql) for sql in (create, drop))
        schema.add(RawSchema(name="words", create=create, drop=drop, owns=["team_words"], reads=["team"]))

mfx.register(Team).use(Extra())
"""


def test_a_features_schema_comes_and_goes_through_autogenerate(project, owned_site):
    project.migrate(FIRST)
    fill(owned_site)
    source = FIRST.replace("mfx.register(Team)\n", FEATURE)
    project.migrate(source)
    assert owned_site.sql("SELECT word, digest FROM team_words, team") == [("a%:1", None)]
    project.migrate(source.replace("%:1", "2"))
    assert (owned_site.sql("SELECT word FROM team_words"), owned_site.count("team_log")) == ([("a2",)], 0)
    project.migrate(FIRST)
    assert sorted(inspect(owned_site.engine).get_table_names()) == ["alembic_version", "hero", "team"]
    project.run("alembic", "downgrade", "-2")
    assert owned_site.sql("SELECT word FROM team_words") == [("a%:1",)]


SEARCHED = """
class Page(SQLModel, table=True):
    id: int = Field(primary_key=True)
    title: Annotated[str, Searchable]
    body: str

class Report(QueryModel, table=True):
    __query__ = "SELECT title FROM page"
    title: str = Field(primary_key=True)

mfx.register(Page)
mfx.register(Report)
"""
FIND = """
from fastapi.testclient import TestClient
from main import app
with TestClient(app) as client:
    print([len(client.get("/api/pages?q=" + word).json()["data"]) for word in ("old", "new", "text")])
"""


def test_a_search_index_follows_its_model_through_revisions(project, owned_site):
    plain = SEARCHED.replace("Annotated[str, Searchable]", "str")
    assert "report" not in project.migrate(plain)
    owned_site.sql("INSERT INTO page VALUES (1, 'old', 'text')")
    project.migrate(SEARCHED)
    assert project.run("python", FIND).strip() == "[1, 0, 0]"
    # SQLite rebuilds the table for this, which must keep the triggers.
    altered = SEARCHED.replace("body: str", "body: str | None\n    name: LocaleString")
    assert "maniflex_search" not in project.migrate(altered.replace("LocaleString", "LocaleString = {}"))
    owned_site.engine.dispose()
    owned_site.sql("INSERT INTO page VALUES (2, 'new', 'text', '{}')")
    project.migrate(SEARCHED.replace("body: str", "body: Annotated[str | None, Searchable]"))
    assert project.run("python", FIND).strip() == "[1, 1, 2]"
    project.run("alembic", "downgrade", "base")
    assert inspect(owned_site.engine).get_table_names() == ["alembic_version"]


def test_an_existing_environment_takes_the_options(project, owned_site):
    project.write(FIRST)
    project.run("maniflex", "init", "main:mfx")
    (documented,) = blocks((ROOT / "docs/migrations.md").read_text(), 'python title="alembic/env.py"')
    (project.folder / "alembic/env.py").write_text(
        documented
        + """
with mfx.engine.connect() as connection:
    assert connection.dialect.name != "sqlite" or connection.exec_driver_sql("PRAGMA foreign_keys").scalar()
"""
    )
    owned_site.sql("CREATE TABLE legacy (id integer)")
    project.migrate(FIRST)
    fill(owned_site)
    project.migrate(FIRST.replace("    motto: str\n", ""))
    assert [owned_site.count(table) for table in ("hero", "legacy", "versions")] == [2, 0, 1]


def test_an_async_driver_and_a_schema_of_its_own(project, owned_site, monkeypatch):
    monkeypatch.setenv("MFX_DATABASE_SCHEMA", "shop")
    if not owned_site.is_sqlite:
        # The next test shares this database, and only its public schema is reset.
        owned_site.callback(owned_site.sql, "DROP SCHEMA IF EXISTS shop CASCADE")
    project.url = project.url.replace("sqlite:", "sqlite+aiosqlite:").replace(
        "postgresql:", "postgresql+asyncpg:"
    )
    project.migrate(FIRST)
    project.migrate(SECOND)
    assert "hero" in inspect(owned_site.engine).get_table_names(None if owned_site.is_sqlite else "shop")


def test_the_bookstore_migrates_from_the_top_of_the_repository(database_url):
    project = Project(ROOT, database_url)
    for command in "upgrade head", "check", "downgrade base":
        project.run("alembic", *command.split())
    # Rebuilding a SQLite table needs a connection, so there only the first revision can be printed.
    last = "72a72261f622" if database_url.startswith("sqlite") else "head"
    assert "CREATE TABLE reviews" in project.run("alembic", "upgrade", last, "--sql")


def thing(*fields):
    lines = [
        "class Thing(SQLModel, table=True):",
        "id: int | None = Field(default=None, primary_key=True)",
        *fields,
    ]
    return "from datetime import date\n" + "\n    ".join(lines) + "\nmfx.register(Thing)\n"


def serve_things(project, call):
    program = (
        "import main; from fastapi.testclient import TestClient\n"
        f"with TestClient(main.app) as c: print(c.{call}.text)"
    )
    return json.loads(project.run("python", program))["data"]


def test_values_are_converted_when_types_change(project):
    key = "12345678-1234-5678-1234-567812345678"
    before = ["a: date", "b: datetime", "c: str", "d: str", "e: int", "f: int | None = None"]
    project.migrate(thing(*before, "g: dict | None = Field(default=None, sa_type=sa.JSON)"))
    row = {"a": "2024-03-05", "b": "2024-03-05T10:00:00Z", "c": "2024-03-05", "d": key, "e": 2}
    serve_things(project, f"post('/api/things', json={row})")
    after = [
        "a: datetime",
        "b: date",
        "c: date",
        "d: Annotated[uuid.UUID, Filterable]",
        "e: bool",
        "f: float = 1.5",
    ]
    project.migrate(thing(*after, "g: dict = Field(default_factory=dict, sa_type=sa.JSON)"))
    assert serve_things(project, f"get('/api/things?filter=d:eq:{key}')") == [
        {
            "id": 1,
            "a": "2024-03-05T00:00:00Z",
            "b": "2024-03-05",
            "c": "2024-03-05",
            "d": key,
            "e": True,
            "f": 1.5,
            "g": {},
        }
    ]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("str", "int"),
        ("str", 'enum.Enum("E", {"X": "B"})'),
        ('enum.Enum("E", ["A", "B"])', 'enum.Enum("E", ["A"])'),
    ],
)
def test_a_value_that_does_not_fit_stops_the_upgrade(project, owned_site, before, after):
    project.migrate(thing(f"x: {before}"))
    owned_site.sql("INSERT INTO thing (x) VALUES ('B')")
    project.revise(thing(f"x: {after}"))
    assert "B" in project.run("alembic", "upgrade", "head", status=255 if owned_site.is_sqlite else 1)
    assert owned_site.sql("SELECT x FROM thing") == [("B",)]


def test_tables_that_refer_to_each_other_come_and_go(project, owned_site):
    circle = """
class Hen(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    egg_id: int | None = Field(default=None, foreign_key="egg.id")

class Egg(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    hen_id: int | None = Field(default=None, sa_column_args=[sa.ForeignKey("hen.id", use_alter=True)])
"""
    project.migrate(circle + thing('hen_id: int | None = Field(default=None, foreign_key="hen.id")'))
    owned_site.sql("INSERT INTO thing (hen_id) VALUES (NULL)")
    project.migrate(thing())
    project.run("alembic", "downgrade", "-1")
    assert (len(inspect(owned_site.engine).get_foreign_keys("egg")), owned_site.count("thing")) == (1, 1)
    project.run("alembic", "downgrade", "base")


def test_a_column_gains_and_loses_its_time_zone_without_a_shift(tmp_path, postgres_url):
    source = """
class Meeting(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    starts: datetime = Field(sa_type=sa.DateTime(timezone=False))

mfx.register(Meeting)
"""
    project = Project(tmp_path, postgres_url)
    project.migrate(source)
    with Site(postgres_url, "owned") as site:
        site.sql("INSERT INTO meeting (starts) VALUES ('1970-01-01 00:01:00')")
        revision = project.revise(source.replace("timezone=False", "timezone=True"))
        assert revision.count("starts AT TIME ZONE 'UTC'") == 2
        for command in ("upgrade", "head"), ("downgrade", "-1"):
            project.run("alembic", *command, PGTZ="Asia/Tokyo")
            assert site.sql("SELECT extract(epoch FROM starts) FROM meeting") == [(60,)]
