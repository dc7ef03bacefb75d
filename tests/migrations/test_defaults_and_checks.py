"""The changes that Alembic's own comparison misses."""

import pytest
from sqlalchemy.exc import IntegrityError

from tests.migrations.test_alembic import thing
from tests.support.harness import Site
from tests.support.projects import Project

pytestmark = pytest.mark.slow


@pytest.fixture
def project(tmp_path, database_url):
    return Project(tmp_path, database_url)


def field(name, annotation, default=None):
    return (
        f"{name}: {annotation} | None = Field(default=None, sa_column_kwargs={{'server_default': {default}}})"
    )


def test_server_defaults_are_added_changed_and_removed(project, owned_site):
    same = [
        field("seen", "datetime", "sa.func.now()"),
        field("day", "date", "'2020-01-02'"),
        field("flag", "bool", "sa.true()"),
        field("rate", "Decimal", "'1.50'"),
        field("odd", "str", repr("it's :a 100%")),
        field("raw", "str", r"""sa.text("'5% \\:b'")"""),
    ]
    before = [field("a", "int"), field("b", "str", "'x'"), field("c", "int", "'1'"), field("d", "str", "'7'")]
    after = [field("a", "int", "'4'"), field("b", "str", "'X'"), field("c", "int"), field("d", "int", "'7'")]
    project.migrate(thing(*same, *before))
    assert "seen" not in project.migrate(thing(*same, *after))
    owned_site.sql("INSERT INTO thing (id) VALUES (1)")
    assert owned_site.sql("SELECT a, b, c, d, raw FROM thing") == [(4, "X", None, 7, "5% :b")]
    project.run("alembic", "downgrade", "-1")
    owned_site.sql("INSERT INTO thing (id) VALUES (2)")
    assert owned_site.sql("SELECT a, b, c, d FROM thing WHERE id = 2") == [(None, "x", 1, "7")]


def checked(*checks, column_check="c <> 5"):
    listed = "".join(f"sa.CheckConstraint({check}), " for check in checks)
    return thing(
        f"__table_args__ = ({listed})",
        "a: int | None = None",
        "b: str | None = None",
        f"c: int | None = Field(default=None, sa_column_args=[sa.CheckConstraint({column_check!r})])",
    )


def refused(site):
    """Return the sample values that the table's constraints refuse."""
    found = []
    for column, value in ("a", 0), ("a", 50), ("a", 500), ("b", "x"), ("b", "zip"), ("c", 5), ("c", 6):
        try:
            site.sql(f"INSERT INTO thing ({column}) VALUES (:value)", value=value)
        except IntegrityError:
            found.append(value)
    site.sql("DELETE FROM thing")
    return found


@pytest.mark.parametrize("moves", [False, True])
def test_checks_are_added_changed_and_removed(project, owned_site, sqlite_url, postgres_url, moves):
    kept = "\"b NOT IN ('p', 'q') AND a % 7 <> 6\""
    project.migrate(checked("'a > 0'", "'a < 100', name='top'", kept))
    revision = project.migrate(
        checked("'a < 10', name='top'", kept, "\"b NOT LIKE 'z%'\"", column_check="c <> 6")
    )
    assert "NOT IN" not in revision
    if moves:
        project.url = postgres_url if owned_site.is_sqlite else sqlite_url
        project.run("alembic", "upgrade", "head")
        project.run("alembic", "check")
    with Site(project.url, "owned") as site:
        assert refused(site) == [50, 500, "zip", 6]
        if not moves:
            project.run("alembic", "downgrade", "-1")
            assert refused(site) == [0, 500, 5]


def test_a_partial_index_and_a_length_follow_the_model(project, owned_site):
    def source(where, length):
        options = f"unique=True, sqlite_where=sa.text({where!r}), postgresql_where=sa.text({where!r})"
        return thing(
            f"__table_args__ = (sa.Index('one', 'name', {options}),)",
            f"name: str = Field(max_length={length})",
        )

    project.migrate(source("name LIKE 'a%'", 3))
    assert "type_=" in project.migrate(source("name IN ('b', 'c')", None))
    owned_site.sql("INSERT INTO thing (name) VALUES ('a long name'), ('a long name'), ('b')")
    with pytest.raises(IntegrityError):
        owned_site.sql("INSERT INTO thing (name) VALUES ('b')")


def test_a_changed_primary_key_is_reported(project):
    project.migrate(thing("code: int"))
    project.write(thing("code: int = Field(primary_key=True)"))
    assert "The primary key of thing is (id), and its model has (code, id)" in project.run("alembic", "check")
