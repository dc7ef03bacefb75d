"""`RenamedFrom`, through Alembic and through auto-migration."""

import json
from typing import Annotated

import pytest
from sqlalchemy import inspect
from sqlalchemy.exc import IntegrityError
from sqlmodel import Field

from fastapi_maniflex import ConfigurationError, RenamedFrom
from tests.formats.app import KEYS
from tests.migrations.test_alembic import thing
from tests.support.harness import new_base
from tests.support.projects import Project

BEFORE = """
from fastapi_maniflex.encryption import EnvKeyProvider

mfx = Maniflex(os.environ["DATABASE_URL"], key_provider=EnvKeyProvider(), auto_migrate="AUTO" in os.environ)

class Team(SQLModel, table=True):
    number: int = Field(primary_key=True)

class Player(SQLModel, table=True):
    __table_args__ = (sa.CheckConstraint("age > 0"),)
    id: int | None = Field(default=None, primary_key=True)
    bio: Annotated[str, Searchable] = Field(index=True)
    ssn: Annotated[str, Encrypted] = Field(unique=True)
    age: int
    team_id: int = Field(foreign_key="team.number", ondelete="CASCADE")

mfx.register(Player).use(History(), AuditLog("table", changes=True))
app = FastAPI()
app.include_router(mfx.router)
"""
# Team is not registered, and its renamed key is the target of a foreign key.
AFTER = (
    BEFORE.replace("number: int", "code: Annotated[int, RenamedFrom('number')]")
    .replace("team.number", "team.code")
    .replace("bio: Annotated[str,", "story: Annotated[str, RenamedFrom('about', 'bio'),")
    .replace("ssn: Annotated[str,", "tax_id: Annotated[str, RenamedFrom('ssn'),")
    .replace("age: int", "years: Annotated[int, RenamedFrom('age')]")
    .replace("age > 0", "years > 0")
)


def call(project, *calls):
    """Start the app, and return the status and the body of each request. It must log nothing."""
    program = (
        "import json, main; from fastapi.testclient import TestClient\n"
        "with TestClient(main.app) as c:\n"
        f"    print(json.dumps([(r.status_code, r.json()) for r in [{', '.join(calls)}]]))"
    )
    return json.loads(project.run("python", program))


def audited(site):
    rows = site.sql("SELECT CAST(result AS text), CAST(changes AS text) FROM maniflex_audit ORDER BY id")
    return [json.loads(document) for document in rows[0]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Skipped unsupported reflection")
@pytest.mark.parametrize("is_automatic", [False, True])
def test_everything_follows_a_rename(tmp_path, database_url, owned_site, monkeypatch, is_automatic):
    for name, key in KEYS.items():
        monkeypatch.setenv(name, key)
    project = Project(tmp_path, database_url)
    project.migrate(BEFORE)
    owned_site.sql("INSERT INTO team VALUES (7)")
    old = {"bio": "likes chess", "ssn": "123", "age": 30, "team_id": 7}
    new = {"story": "likes chess", "tax_id": "123", "years": 30, "team_id": 7}
    call(project, f"c.post('/players', json={old})")
    if is_automatic:
        monkeypatch.setenv("AUTO", "1")
        project.write(AFTER)
    else:
        revision = project.migrate(AFTER)
        assert "drop_column" not in revision
    found, history, duplicate, _, both = call(
        project,
        "c.get('/players?q=chess')",
        "c.get('/players/1/history')",
        f"c.post('/players', json={new})",
        f"c.post('/players', json={new | {'tax_id': '4'}})",
        "c.get('/players?q=chess')",
    )
    assert found[1]["data"] == [{"id": 1, **new}]
    assert len(both[1]["data"]) == 2
    assert (duplicate[0], duplicate[1]["error"]["details"][0]["field"]) == (409, "tax_id")
    (version,) = history[1]["data"]
    result, changes = audited(owned_site)
    assert version["snapshot"] == result == {"id": 1, "story": "likes chess", "years": 30, "team_id": 7}
    assert (version["diff"]["years"]["new"], changes["years"]["to"]) == (30, 30)
    for change in "years = 0", "team_id = 8":
        with pytest.raises(IntegrityError):
            owned_site.sql(f"UPDATE player SET {change}")
    assert "ix_player_bio" not in str(inspect(owned_site.engine).get_indexes("player"))
    if not is_automatic:
        project.run("alembic", "downgrade", "-1")
        project.write(BEFORE)
        assert call(project, "c.get('/players?q=chess')")[0][1]["data"][0] == {"id": 1, **old}
        assert audited(owned_site)[0]["bio"] == "likes chess"


@pytest.mark.slow
def test_a_renamed_column_can_change_in_the_same_revision(tmp_path, sqlite_url, postgres_url, owned_site):
    project = Project(tmp_path, postgres_url if owned_site.is_sqlite else sqlite_url)
    project.migrate(thing("size: str | None = Field(default=None, unique=True)"))
    project.migrate(thing("count: Annotated[int, RenamedFrom('size')] = Field(default=5, unique=True)"))
    project.url = owned_site.url
    project.run("alembic", "upgrade", "+1")
    owned_site.sql("INSERT INTO thing (size) VALUES ('12'), (NULL)")
    project.run("alembic", "upgrade", "head")
    project.run("alembic", "check")
    assert owned_site.sql("SELECT count FROM thing ORDER BY id") == [(12,), (5,)]


@pytest.mark.parametrize("name", ["title", "earlier"])
def test_an_ambiguous_former_name_stops_start_up(one_site, name):
    class Page(new_base(), table=True):
        id: int = Field(primary_key=True)
        title: Annotated[str, RenamedFrom("earlier")]
        heading: Annotated[str, RenamedFrom(name)]

    with pytest.raises(ConfigurationError, match=rf"Page.heading: RenamedFrom\('{name}'\) is ambiguous"):
        one_site.serve(one_site.maniflex(Page))


def test_a_former_name_must_be_text():
    with pytest.raises(ConfigurationError, match="is not a name"):
        RenamedFrom("")
