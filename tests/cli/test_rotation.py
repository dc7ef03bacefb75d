"""`maniflex rotate-key`, `maniflex sweep` and the migrations of records, in a user's project."""

import base64
import os
import threading

import pytest

from tests.support.fake_vault import running_vault
from tests.support.harness import Site
from tests.support.projects import Project

PLAIN = """
class Person(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    ssn: str | None = Field(default=None, max_length=11, unique=True)
    born: datetime | None = None
    edits: int = Field(default=0, sa_column_kwargs={"server_default": "0", "onupdate": sa.text("edits + 1")})

mfx.register(Person)
"""
ENCRYPTED = """
from fastapi_maniflex.encryption import *

class Person(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    ssn: Annotated[str | None, Encrypted] = Field(default=None, max_length=11, unique=True)
    born: Annotated[datetime | None, Encrypted] = None
    edits: int = Field(default=0, sa_column_kwargs={"server_default": "0", "onupdate": sa.text("edits + 1")})
    level: Annotated[int, Encrypted] = 3
    until: Annotated[datetime | None, Scheduled(delete="hard")] = None

provider = VaultKeyProvider() if "VAULT_ADDR" in os.environ else EnvKeyProvider()
mfx = Maniflex(settings=Settings.from_env(), key_provider=provider)
mfx.register(Person).use(History(), AuditLog("table"))
app = FastAPI()
app.include_router(mfx.router)
"""
CLIENT = "import main, fastapi.testclient as t\nwith t.TestClient(main.app) as client:\n    "


@pytest.fixture
def people(database_url, tmp_path):
    """A project that had plaintext, and has been migrated with no key at hand."""
    project = Project(tmp_path, database_url)
    with Site(database_url, "owned") as project.site:
        project.migrate(PLAIN)
        project.site.sql(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 450) "
            "INSERT INTO person (ssn, born) SELECT 'ssn' || i, '1980-02-29 12:00:00' FROM n"
        )
        project.revision = project.migrate(ENCRYPTED)
        yield project


def rotate(project, **options):
    return project.run("maniflex", "rotate-key", "main:app", **options)


def test_a_revision_has_every_table_and_index_and_can_be_undone(people, keys):
    for name in "person_history", "maniflex_audit", "ix_person_until", "uq_person_ssn_digest":
        assert name in people.revision
    assert "op." not in people.revise(ENCRYPTED)
    people.run("alembic", "upgrade", "head")
    people.site.sql("UPDATE person SET until = '2000-01-01 00:00:00' WHERE id > 448")
    assert "deleted 2;" in people.run("maniflex", "sweep", "main:app")
    assert people.site.count("person_history") == people.site.count("maniflex_audit") == 2
    people.run("python", CLIENT + "assert client.get('/people/1').json()['data']['level'] == 3")
    people.run("alembic", "downgrade", "base")


def test_plaintext_and_then_an_old_key_are_replaced_beside_live_writes(people, keys):
    site, stop = people.site, threading.Event()
    site.sql("UPDATE person SET ssn = 'enc:damaged' WHERE id = 7")
    written = {}

    def write():
        for n in range(100_000):
            key, value = 400 - n % 390, f"live{n}"
            site.sql("UPDATE person SET ssn = :value WHERE id = :key", key=key, value=value)
            written[key] = value
            if stop.wait(0.005):
                return

    writer = threading.Thread(target=write)
    writer.start()
    try:
        assert "Person.ssn of '7': the value is damaged" in rotate(people, status=1)
    finally:
        stop.set()
        writer.join()
    site.sql("UPDATE person SET ssn = 'ssn8' WHERE id = 7")
    assert "Person.ssn of '7': another row has the same value" in rotate(people, status=1)
    site.sql("UPDATE person SET ssn = 'ssn7' WHERE id = 7")
    report = rotate(people)
    assert "Person.ssn: 1 encrypted" in report and "Person.born: 0 encrypted" in report

    new = base64.urlsafe_b64encode(os.urandom(32)).decode()
    assert rotate(people, MFX_KEY_DEFAULT=f"{new},{keys['MFX_KEY_DEFAULT']}").count(": 450 encrypted") == 3
    expected = [[written.get(key, f"ssn{key}"), "1980-02-29T12:00:00Z", 0] for key in range(1, 451)]
    check = (
        "rows = [row for n in '123' for row in client.get('/people?limit=200&page=' + n).json()['data']]\n"
        f"    assert [[row['ssn'], row['born'], row['edits']] for row in rows] == {expected}\n"
        "    assert client.post('/people', json={'ssn': 'ssn1'}).status_code == 409"
    )
    people.run("python", CLIENT + check, MFX_KEY_DEFAULT=new)


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_a_vault_key_can_be_retired(people):
    with running_vault("default", "digest") as vault:
        environment = {"VAULT_ADDR": vault.address, "VAULT_TOKEN": vault.token}
        rotate(people, **environment)
        assert rotate(people, **environment).count(": 0 encrypted") == 3
        vault.rotate("default")
        assert rotate(people, **environment).count(": 450 encrypted") == 3
        vault.min_decryption_version = 2
        people.run("python", CLIENT + "assert 'ssn9' in client.get('/people/9').text", **environment)
