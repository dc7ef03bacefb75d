"""What autogenerate leaves alone in a database, and what it says when it drops data."""

import pytest
from sqlalchemy import inspect

from tests.migrations.test_alembic import thing
from tests.support.harness import Site
from tests.support.projects import Project

pytestmark = pytest.mark.slow


@pytest.fixture
def postgres(tmp_path, postgres_url):
    """A project, and a connection to its PostgreSQL database."""
    with Site(postgres_url, "owned") as site:
        yield Project(tmp_path, postgres_url), site
        site.sql("DROP SCHEMA IF EXISTS sales, accounts, north, south CASCADE")


EVENTS = """
class Event(SQLModel, table=True):
    __table_args__ = {"postgresql_partition_by": "LIST (zone)"}
    zone: int = Field(primary_key=True, sa_column_kwargs={"autoincrement": False})
    label: str = Field(index=True)

class Remark(SQLModel, table=True):
    id: int = Field(primary_key=True)
    zone: int = Field(foreign_key="event.zone")

mfx.register(Event)
"""


def test_partitions_and_the_objects_of_extensions_are_kept(postgres):
    project, site = postgres
    project.migrate(EVENTS)
    site.sql("""
        CREATE TABLE event_low PARTITION OF event FOR VALUES IN (1, 2) PARTITION BY LIST (zone);
        CREATE TABLE event_one PARTITION OF event_low FOR VALUES IN (1);
        CREATE TABLE event_rest PARTITION OF event DEFAULT;
        CREATE TABLE old_remark () INHERITS (remark);
        CREATE EXTENSION tcn;
        CREATE TABLE reference_systems (id int);
        CREATE INDEX of_extension ON remark (zone);
        ALTER INDEX of_extension DEPENDS ON EXTENSION tcn;
        ALTER EXTENSION tcn ADD TABLE reference_systems;
        INSERT INTO event VALUES (1, 'a'), (9, 'b')
    """)
    partition = "class EventRest(SQLModel, table=True):\n    __tablename__ = 'event_rest'\n"
    partition += "    zone: int = Field(primary_key=True)\n"
    revision = project.migrate(EVENTS.replace("    label:", "    size: int = 3\n    label:") + partition)
    assert "drop" not in revision.partition("def downgrade")[0]
    assert site.sql("SELECT zone, size FROM event ORDER BY zone") == [(1, 3), (9, 3)]


def test_virtual_tables_and_views_are_kept(tmp_path, sqlite_url, one_site):
    one_site.sql("CREATE VIRTUAL TABLE words USING fts5(body)")
    one_site.sql("CREATE VIEW thing AS SELECT 1 AS id")
    assert "op." not in Project(tmp_path, sqlite_url).migrate(thing())


SALES = """
class User(SQLModel, table=True):
    __table_args__ = {"schema": "accounts"}
    id: int = Field(primary_key=True)

class Shop(SQLModel, table=True):
    __table_args__ = {"schema": "public"}
    id: int = Field(primary_key=True)

class Sale(SQLModel, table=True):
    __table_args__ = {"schema": "sales"}
    id: int = Field(primary_key=True)
    title: Annotated[str, Searchable]
    user_id: int | None = Field(default=None, foreign_key="accounts.user.id")
    shop_id: int | None = Field(default=None, foreign_key="public.shop.id", index=True)

mfx.register(Sale).use(History())
"""


def test_named_schemas_are_compared_and_others_tables_in_them_are_kept(postgres):
    project, site = postgres
    site.sql("CREATE SCHEMA accounts; CREATE TABLE accounts.sessions (id int)")
    draft = "class Draft(SQLModel, table=True):\n    __table_args__ = {'schema': 'sales'}\n"
    project.migrate(SALES + draft + "    id: int = Field(primary_key=True)\n")
    site.sql("INSERT INTO sales.sale (id, title) VALUES (1, 'pen'); INSERT INTO shop VALUES (1)")
    changed = SALES.replace("title: Annotated[str,", "name: Annotated[str, RenamedFrom('title'),")
    project.migrate(changed.replace("primary_key=True)\n", "primary_key=True)\n    rank: int = 4\n"))
    assert site.sql("SELECT name, sale.rank, shop.rank FROM sales.sale, shop") == [("pen", 4, 4)]
    assert sorted(inspect(site.engine).get_table_names("sales")) == ["sale", "sale_history"]
    project.run("alembic", "downgrade", "base")
    assert inspect(site.engine).get_table_names("accounts") == ["sessions"]


def test_auto_migration_creates_named_schemas_and_starts_again_quietly(postgres):
    project, site = postgres
    project.write(
        "mfx = Maniflex(os.environ['DATABASE_URL'], auto_migrate=True)"
        + SALES
        + "app = FastAPI(lifespan=mfx.lifespan)"
    )
    start = "import main; from fastapi.testclient import TestClient\nwith TestClient(main.app): pass"
    for _ in range(2):
        assert "drift" not in project.run("python", start)
    assert site.sql("SELECT count(*) FROM sales.sale") == [(0,)]


@pytest.mark.parametrize("rest", ["", ",public"])
def test_the_same_revisions_migrate_a_schema_for_each_tenant(postgres, rest):
    project, site = postgres
    site.sql("CREATE SCHEMA north; CREATE SCHEMA south; CREATE TABLE public.tenants (id int)")
    url = project.url + "?options=-csearch_path%3D{}" + rest
    fields = ["title: Annotated[str, Searchable]", 'size: enum.Enum("Size", ["S"])']
    fields.append('parent_id: int | None = Field(default=None, foreign_key="thing.id")')
    project.url = url.format("north")
    first = project.migrate(thing(*fields) + "mfx.use(History())")
    second = thing(*fields, "rank: int = 2").replace('["S"]', '["S", "M"]') + "mfx.use(History())"
    assert "north" not in first + project.migrate(second)
    project.url = url.format("south")
    project.run("alembic", "upgrade", "head")
    project.run("alembic", "check")
    assert site.sql("SELECT count(rank) FROM south.thing WHERE size = 'M'") == [(0,)]
    assert inspect(site.engine).get_table_names("public") == ["tenants"]
    # The other tenant's index must not stand in for this one's.
    site.sql("DROP INDEX south.maniflex_search_thing")
    assert "maniflex_search_thing" in project.run("alembic", "check", status=255)
    project.url = url.format("west")
    if rest:
        assert "The schema west does not exist" in project.run("alembic", "current")
    else:
        assert "Create the schema first" in project.run("alembic", "upgrade", "head", status=255)


def test_a_tenant_that_would_share_the_version_table_of_public_is_reported(postgres):
    project, site = postgres
    project.migrate(thing())
    site.sql("CREATE SCHEMA north")
    project.url += "?options=-csearch_path%3Dnorth,public"
    output = project.run("alembic", "upgrade", "head")
    assert "uses the one in public" in output
    site.sql(output.partition("first run: ")[2].splitlines()[0])
    assert "WARNING" not in project.run("alembic", "upgrade", "head")
    assert site.sql("SELECT count(*) FROM north.thing") == [(0,)]


def test_a_drop_that_loses_data_is_announced(tmp_path, database_url, owned_site):
    project = Project(tmp_path, database_url)
    other = "class Other(SQLModel, table=True):\n    id: int = Field(primary_key=True)\n"
    project.migrate(thing("full: str | None = None", "unused: str | None = None") + other)
    owned_site.sql("""INSERT INTO thing ("full") VALUES ('a'), ('b'), (NULL)""")
    owned_site.sql("INSERT INTO other VALUES (1)")
    project.write(thing())
    output = project.run("alembic", "revision", "--autogenerate", "-m", "drops")
    revision = next(tmp_path.glob("alembic/versions/*drops.py")).read_text()
    for text in output, revision:
        assert text.count("DATA LOSS") == 2
        assert "the column thing.full, which holds 2 values" in text
        assert "the table other, which holds 1 row." in text
    assert "thing.unused. It was empty" in revision
    project.run("alembic", "upgrade", "head")


def test_a_model_may_be_less_specific_than_a_table_that_it_adopts(tmp_path, database_url, owned_site):
    if owned_site.is_sqlite:
        columns = "id INTEGER PRIMARY KEY, name NVARCHAR(20) NOT NULL, year MEDIUMINT"
    else:
        owned_site.sql("CREATE DOMAIN year AS integer CHECK (VALUE > 1900)")
        columns = "id bigserial PRIMARY KEY, name char(20) NOT NULL, year year"
    owned_site.sql(f"CREATE TABLE thing ({columns}, body text, size smallint DEFAULT 3 CHECK (size > 0))")
    fields = ["name: str = Field(max_length=20)", "year: int | None", "body: str | None", "size: int | None"]
    project = Project(tmp_path, database_url)
    assert "op." not in project.migrate(thing(*fields))
    assert "length=30" in project.migrate(thing(*fields).replace("=20", "=30"))


def test_rows_that_a_policy_hides_are_not_taken_for_an_empty_table(postgres):
    project, site = postgres
    project.migrate(thing("name: str | None = None"))
    site.sql("INSERT INTO thing (name) VALUES ('a'); ALTER TABLE thing ENABLE ROW LEVEL SECURITY")
    project.url += "?options=-crole%3Dpg_read_all_data"
    assert "whose values could not be counted" in project.revise(thing())
