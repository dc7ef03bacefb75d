import sqlite3
from contextlib import closing
from pathlib import Path

from tests.formats.app import KEYS, build
from tests.harness import column, created, data, error


def test_records_of_format_1_open_and_can_be_continued(one_site, monkeypatch):
    for name, key in KEYS.items():
        monkeypatch.setenv(name, key)
    with closing(sqlite3.connect(one_site.engine.url.database)) as database:
        database.executescript(Path(__file__).with_name("records-1.sql").read_text(encoding="utf-8"))
    client = one_site.serve(build(one_site))
    secrets = {"ssn": "123", "born": "1980-02-29", "fee": "9.50", "chart": {"é": [1, True]}}
    assert data(client.get("/clients/1")) == {"id": 1, "org": "a", "name": "Zoë", **secrets}
    body = {"name": "Ann", "ssn": "123"}
    error(client.post("/clients", json=body), 409)
    assert created(client.post("/clients", json=body, headers={"Idempotency-Key": "k"}))["ssn"] == "123"
    data(client.patch("/clients/1", json={"name": "Eve"}))
    names = [
        (each["version"], each["diff"]["name"]["new"]) for each in data(client.get("/clients/1/history"))
    ]
    assert names == [(3, "Eve"), (2, "Zoë"), (1, "Ann")]
    assert column(client.get("/clients/2/history"), "operation") == ["delete", "create"]
    assert one_site.count("maniflex_audit") == 5
