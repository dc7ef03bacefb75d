"""The six kinds of work, how each contender is asked for them, and what a right answer is."""

import time
from urllib.error import HTTPError

from jose import jwt

from benchmarks.databases import AGES, hero
from benchmarks.load import Request
from benchmarks.models import SECRET

WORK = ("read", "page", "page with include", "create", "update", "read with JWT and tenant")
NEW_HERO = {"org": "org0", "name": "New", "secret_name": "Unknown", "age": 30, "team_id": 5}

_PAGES = {
    "library": ("/heroes?filter=age:eq:<n>", "/heroes?filter=age:eq:<n>&include=team"),
    "fast_crud": tuple(
        f"/{path}?age=<n>&page=1&itemsPerPage=20&sort=id" for path in ("heroes", "heroes-with-teams")
    ),
}


def request_for(work, contender, rows):
    keys, ages = range(1, rows + 1), range(1, AGES)
    page, nested = _PAGES.get(contender, ("/heroes?age=<n>", "/heroes-with-teams?age=<n>"))
    token = jwt.encode({"sub": "1", "tenant_id": "org1", "exp": time.time() + 86_400}, SECRET)
    return {
        "read": Request("GET", "/heroes/<n>", keys),
        "page": Request("GET", page, ages),
        "page with include": Request("GET", nested, ages),
        "create": Request("POST", "/heroes", body=NEW_HERO),
        # A new value each time, or an ORM would have nothing to write.
        "update": Request("PATCH", "/heroes/<n>", keys, {"name": "Renamed <any>"}),
        "read with JWT and tenant": Request(
            "GET", "/secure/heroes/<n>", keys[::2], headers={"Authorization": f"Bearer {token}"}
        ),
    }[work]


def check(work, server, request, database):
    reply = server.send(request, 7)
    if work.startswith("page"):
        expected = [hero(key) for key in range(7, 20 * AGES, AGES)]
        for row in expected if work != "page" else ():
            row["team"] = {"id": row["team_id"], "name": f"Team {row['team_id']}", "headquarters": "Tower"}
        total = reply.get("total") or reply.get("total_count") or reply["meta"]["total"]
        assert (reply["data"], total) == (expected, database.rows // AGES), reply
    elif work == "create":
        row = reply.get("data", reply)
        assert (
            database.sql(f"SELECT * FROM hero WHERE id = {row['id']}")
            == [row]
            == [NEW_HERO | {"id": row["id"]}]
        )
    elif work == "update":
        assert database.sql("SELECT * FROM hero WHERE id = 7") == [hero(7) | {"name": "Renamed 7"}]
    else:
        assert reply.get("data", reply) == hero(7), reply
    if "tenant" in work:
        try:
            server.send(request, 8)
        except HTTPError as refusal:
            assert refusal.code == 404
        else:
            raise AssertionError("another tenant's row was served")
