"""Every way to reach data. A feature that adds one adds a row here."""

import json
from contextlib import suppress
from dataclasses import dataclass

import httpx2
from starlette.websockets import WebSocketDisconnect

from tests.access.matrix.world import GONE, HAS_MCP, JOB, LINKED, LOOSE, SCAN, TITLE


@dataclass
class Entrance:
    # "METHOD /url", or a function of the client.
    request: object
    # Whether a successful reply shows that the caller got at a guarded row.
    got_through: object
    body: object = None
    # Whether only a scope stops it, and whether the reply is for the app's code rather than a client.
    scope_only: bool = False
    trusted: bool = False
    maker_only: bool = False

    def send(self, client):
        if callable(self.request):
            return self.request(client)
        return client.request(*self.request.split(" ", 1), json=self.body)


def shows(text):
    return lambda response: text in response.text


def succeeds(response):
    return True


def never(response):
    """Only a change in the database counts."""
    return False


def counts(response):
    return response.json()["meta"]["total"] > 0


def sorts(response):
    # The pin whose document can be seen comes before the one that has none.
    return [row["id"] for row in response.json()["data"][:1]] == [102]


def lists_first(key):
    return lambda response: [row["id"] for row in response.json()["data"][:1]] == [key]


def imports(url, content):
    return lambda client: client.post(url, files={"file": content.encode()})


def submits(url, **form):
    def send(client):
        token = "0" * 64
        return client.post(url, data=form | {"_csrf": token}, headers={"Cookie": f"_csrf={token}"})

    return send


def resolves(path, got_through, operation="read", data=None, **options):
    return Entrance(
        f"POST /rs/{path}", got_through, {"operation": operation, "data": data, "options": options}
    )


def matches(response):
    return response.json()["metadata"]["total"] > 0


def preloads(response):
    return any(row["docs"] for row in response.json()["data"])


def calls(tool, **arguments):
    """A tool's result, as the reply that its route would give."""

    def send(client):
        message = {"jsonrpc": "2.0", "id": 1, "method": "tools/call"}
        response = client.post("/mcp", json=message | {"params": {"name": tool, "arguments": arguments}})
        if not response.is_success:
            return response
        result = response.json()["result"]
        text = result["content"][0]["text"]
        return httpx2.Response(json.loads(text)["error"]["status"] if result["isError"] else 200, text=text)

    return send


def listens(client):
    heard = []
    with suppress(WebSocketDisconnect), client.websocket_connect("/ws") as socket:
        socket.send_json({"op": "subscribe", "patterns": ["*"]})
        socket.receive_json()
        client.portal.call(client.app.state.emit)
        while '"type":"end"' not in (message := socket.receive_text()):
            heard.append(message)
    return httpx2.Response(200, text="".join(heard))


def in_code(call, got_through):
    return Entrance(f"GET /shelves/1?call={call}", got_through, scope_only=True, trusted=True)


ENTRANCES = {
    "list": Entrance("GET /docs", shows(TITLE)),
    "total": Entrance("GET /docs?limit=1", counts),
    "total past the end": Entrance("GET /docs?page=9", counts),
    "OR group": Entrance("GET /docs?filter[0]=id:eq:101&filter[0]=title:neq:x", shows(TITLE)),
    "read": Entrance("GET /docs/101", shows(TITLE)),
    "select": Entrance("GET /docs/101?select=title,hidden,password,salary", shows(TITLE)),
    "head": Entrance("HEAD /docs/101", succeeds),
    "update": Entrance("PATCH /docs/101", succeeds, {"title": "changed"}),
    "empty update": Entrance("PATCH /docs/101", shows(TITLE), {}),
    "delete": Entrance("DELETE /docs/101", succeeds),
    "deleted rows": Entrance("GET /docs?filter=deleted_at:not_null", shows(GONE)),
    "restore": Entrance("POST /docs/102/restore", succeeds),
    "include to-many": Entrance("GET /shelves?include=docs", shows(TITLE)),
    "include to-one": Entrance("GET /pins/102?include=doc", shows(TITLE)),
    "include many-to-many": Entrance("GET /tags?include=docs", shows(TITLE)),
    "include nested": Entrance("GET /shelves/1?include=pins.doc", shows(TITLE)),
    "include in a write": Entrance("PATCH /pins/102?include=doc", shows(TITLE), {}),
    "include through a link": Entrance("GET /shelves?include=tags", shows(LINKED)),
    "filter to-many": Entrance(f"GET /shelves?filter=docs.title:eq:{TITLE}", counts),
    "filter to-one": Entrance("GET /pins?filter=doc.title:starts_with:g", counts),
    "filter many-to-many": Entrance("GET /tags?filter=docs.id:gt:0", counts),
    "filter nested": Entrance("GET /shelves?filter=pins.doc.title:not_null", counts),
    "filter through a link": Entrance("GET /shelves?filter=tags.label:not_null", counts),
    "sort": Entrance("GET /pins?sort=doc.title", sorts),
    "where": Entrance('GET /docs?where={"or":[{"id":101},{"not":{"id":101}}]}', shows(TITLE)),
    "where deleted": Entrance('GET /docs?where={"not":{"deleted_at":null}}', shows(GONE)),
    "where some": Entrance('GET /shelves?where={"docs":{"some":{}}}', counts),
    "where not none": Entrance('GET /tags?where={"not":{"docs":{"none":{"id":101}}}}', counts),
    "where not every": Entrance('GET /shelves?where={"not":{"pins":{"every":{"doc":null}}}}', counts),
    "where through a link": Entrance('GET /shelves?where={"tags":{"some":{}}}', counts),
    "filter on a relation": Entrance("GET /pins?filter=doc:not_null", counts),
    "filter against a field": Entrance("GET /pins?filter=id:gt_field:doc.id", counts),
    "include with a filter": Entrance(
        'GET /shelves/1?include=pins&pins.where={"doc":{"id":101}}',
        lambda response: response.json()["data"]["pins"],
    ),
    "counts": Entrance("GET /shelves?counts=docs", shows('"docs":1')),
    "counts through a link": Entrance("GET /shelves?counts=tags", shows('"tags":1')),
    "sort by a count": Entrance("GET /shelves?sort=_counts.docs&select=id", lists_first(2)),
    "sort by a count of links": Entrance("GET /shelves?sort=_counts.tags&select=id", lists_first(2)),
    "estimated total": Entrance("GET /docs?count=estimated&limit=1", counts),
    "link columns": Entrance("GET /shelves?include=tags._link&select=tags.id", shows('"owner"')),
    "link columns written": Entrance(
        "PATCH /shelves/1", succeeds, {"tags": [{"id": 1, "_link": {"note": "x"}}]}
    ),
    "increment": Entrance("PATCH /docs/101", succeeds, {"parent_id": {"$inc": 1}}),
    "batch update by filter": Entrance(
        "PATCH /docs/_batch", counts, {"where": {"id": 101}, "set": {"title": "x"}}
    ),
    "batch delete by filter": Entrance("DELETE /docs/_batch", never, {"where": {"id": 101}}),
    "batch dry run": Entrance(
        "DELETE /pins/_batch", counts, {"where": {"doc": {"id": 101}}, "dry_run": True}
    ),
    "facet": Entrance("GET /tags/aggregate", shows(TITLE), {"group_by": ["docs.title"]}),
    "facet of a list": Entrance("GET /docs/aggregate", shows('"a"'), {"group_by": ["extra.tags:items"]}),
    "computed field that reads a relation": Entrance("GET /pins/102?select=doc_title", shows(TITLE)),
    "search by prefix": Entrance("GET /docs?q=guar&q_mode=prefix", counts),
    "cursor": Entrance("GET /docs?cursor=", shows(TITLE)),
    "search": Entrance(f"GET /docs?q={TITLE}", counts),
    "search of every model": Entrance("GET /search?q=guarded", shows(TITLE)),
    "search in code": Entrance("GET /shelves/1?call=search", shows(TITLE)),
    "aggregate": Entrance("GET /docs/aggregate", shows(TITLE), {"group_by": ["title"]}),
    "aggregate of deleted rows": Entrance(
        "GET /docs/aggregate",
        shows(GONE),
        {"group_by": ["title"], "where": [{"field": "deleted_at", "operator": "not_null"}]},
    ),
    "aggregate through a relation": Entrance(
        "GET /pins/aggregate", shows(TITLE), {"group_by": ["doc.title"]}
    ),
    "query model": Entrance("GET /titles", shows(TITLE)),
    "query model by key": Entrance(f"GET /titles/{TITLE}", succeeds),
    "query model aggregate": Entrance(
        "GET /titles/aggregate", shows('"count":1'), {"select": [{"op": "count"}]}
    ),
    "expression": Entrance("GET /shelves/1", shows(TITLE)),
    "expression filter": Entrance("GET /shelves?filter=title:not_null", counts),
    "computed function": Entrance("GET /shelves?select=titles", shows(TITLE), scope_only=True),
    "translation filter": Entrance("GET /shelves?filter=docs.name:starts_with:g", counts),
    "JSON filter": Entrance("GET /shelves?filter=docs.extra.tags:has:a", counts),
    "action that reads": Entrance("GET /docs/101/show", shows(TITLE)),
    "action that writes": Entrance("POST /docs/101/touch", succeeds),
    "action on the list": Entrance("GET /docs/all", shows(TITLE)),
    "action of the app": Entrance("GET /everything", shows(TITLE), scope_only=True),
    "batch update": Entrance("PATCH /docs/_batch", succeeds, {"items": [{"id": 101, "title": "changed"}]}),
    "batch delete": Entrance("DELETE /docs/_batch", succeeds, {"ids": [101]}),
    "batch delete in bulk": Entrance("DELETE /shelf_tags/_batch", succeeds, {"ids": [[1, 1]]}),
    "batch upsert": Entrance("POST /docs/_batch?upsert=code", shows(TITLE), {"items": [{"code": "taken"}]}),
    "batch include": Entrance("PATCH /pins/_batch?include=doc", shows(TITLE), {"items": [{"id": 102}]}),
    "batch foreign key": Entrance(
        "POST /pins/_batch", succeeds, {"items": [{"doc_id": 101}]}, scope_only=True
    ),
    "nested update": Entrance("PATCH /shelves/1", succeeds, {"docs": [{"id": 101, "title": "changed"}]}),
    "nested delete": Entrance("PATCH /shelves/1", succeeds, {"docs": [{"id": 101, "_request": "delete"}]}),
    "nested adoption": Entrance("PATCH /shelves/2", succeeds, {"docs": [101]}),
    "nested reply": Entrance("PATCH /shelves/1", shows(TITLE), {"docs": []}),
    "nested link": Entrance("PATCH /tags/2", succeeds, {"docs": [101]}),
    "nested unlink": Entrance("PATCH /tags/1", never, {"docs": []}),
    "nested unlink of a guarded link": Entrance(
        "PATCH /shelves/1", never, {"tags": [{"id": 1, "_request": "delete"}]}
    ),
    "attachment": Entrance("GET /docs/101/scan", shows(TITLE)),
    "attachment head": Entrance("HEAD /docs/101/scan", succeeds),
    "upload into a row": Entrance(lambda client: client.patch("/docs/101", files={"scan": b"x"}), succeeds),
    "loose file": Entrance(f"GET /files/{LOOSE}", shows(TITLE), maker_only=True),
    "loose file delete": Entrance(f"DELETE /files/{LOOSE}", succeeds, maker_only=True),
    "attached file by key": Entrance(f"GET /files/{SCAN}", shows(TITLE), maker_only=True),
    "history": Entrance("GET /docs/101/history", shows(TITLE)),
    "history of a deleted row": Entrance("GET /docs/102/history", shows(GONE)),
    "history of all": Entrance("GET /doc_histories?limit=1", counts),
    "history entry": Entrance(f"GET /doc_histories/{101:032}", shows(TITLE)),
    "history of links": Entrance("GET /tags/1/history", shows('"new":[101]')),
    "children of a parent in the path": Entrance("GET /shelves/1/docs", shows(TITLE)),
    "parent in the path": Entrance("GET /docs/101/pins", succeeds),
    "create under a parent": Entrance("POST /docs/101/pins", succeeds, {}),
    "nested schema": Entrance("GET /summaries/1", shows(TITLE)),
    "second registration": Entrance("GET /papers", shows(TITLE)),
    "update through a second registration": Entrance("PATCH /papers/101", succeeds, {"title": "changed"}),
    "event": Entrance(listens, shows(TITLE)),
    "job statuses": Entrance("GET /job_statuses", counts, maker_only=True),
    "job status": Entrance(f"GET /job_statuses/{JOB}", shows(TITLE), maker_only=True),
    "export": Entrance("GET /docs/export", shows(TITLE)),
    "export include": Entrance("GET /pins/export?include=doc", shows(TITLE)),
    "export of deleted rows": Entrance("GET /docs/export?filter=deleted_at:not_null", shows(GONE)),
    "import upsert": Entrance(imports("/docs/import?upsert=code", "code,parent_id\ntaken,7\n"), never),
    "import foreign key": Entrance(imports("/pins/import", "doc_id\n101\n"), succeeds, scope_only=True),
    "admin count": Entrance(
        "GET /admin/", lambda response: "<span>Docs</span> <strong>1<" in " ".join(response.text.split())
    ),
    "admin list": Entrance("GET /admin/docs?q=guarded", shows(TITLE)),
    "admin deleted rows": Entrance("GET /admin/docs?deleted=1", shows(GONE)),
    "admin detail": Entrance("GET /admin/docs/101", shows(TITLE)),
    "admin related rows": Entrance("GET /admin/tags/1", shows(TITLE)),
    "admin name of a key": Entrance("GET /admin/pins/102", shows(TITLE)),
    "admin form": Entrance("GET /admin/docs/101/edit", shows(TITLE)),
    "admin picker": Entrance("GET /admin/docs/_options", shows(TITLE)),
    "admin file": Entrance("GET /admin/docs/101/file?field=scan", shows(TITLE)),
    "admin history": Entrance("GET /admin/docs/101/history", shows(TITLE)),
    "admin export": Entrance("GET /admin/docs/_export", shows(TITLE)),
    "admin save": Entrance(submits("/admin/docs/101", title="changed"), never),
    "admin delete": Entrance(submits("/admin/docs/101/delete"), never),
    "admin bulk delete": Entrance(submits("/admin/docs/_delete", key="101", confirmed="1"), never),
    "admin restore": Entrance(submits("/admin/docs/102/restore"), never),
    "resolvespec sql": resolves("docs", matches, customOperators=[{"condition": "LOWER(title) LIKE 'g%'"}]),
    "resolvespec row": resolves(
        "docs/101", shows(TITLE), computedColumns=[{"name": "x", "expression": "title"}]
    ),
    "resolvespec row number": resolves("docs", succeeds, fetch_row_number=101),
    "resolvespec ids": Entrance("POST /rs/docs", shows(TITLE), {"operation": "read", "id": [101, 102]}),
    "resolvespec cursor": resolves("docs", succeeds, cursor_forward=101),
    "resolvespec preload": resolves("shelves", preloads, preload=[{"relation": "docs", "limit": 1}]),
    "resolvespec preload filter": resolves(
        "shelves",
        lambda response: any(row["pins"] for row in response.json()["data"]),
        preload=[
            {"relation": "pins", "filters": [{"column": "doc.title", "operator": "eq", "value": TITLE}]}
        ],
    ),
    "resolvespec update": resolves("docs/101", never, "update", {"title": "changed"}),
    "resolvespec delete": resolves("docs", never, "delete", [101]),
    "resolvespec parent": resolves(
        "pins/101", never, "update", {"doc": {"_request": "update", "id": 101, "title": "changed"}}
    ),
    "MCP list": Entrance(calls("docs_list"), shows(TITLE)),
    "MCP deleted rows": Entrance(
        calls("docs_list", filter=[{"field": "deleted_at", "operator": "not_null"}]), shows(GONE)
    ),
    "MCP where": Entrance(calls("shelves_list", where={"docs": {"some": {}}}), counts),
    "MCP counts": Entrance(calls("shelves_get", id=1, counts=["docs"]), shows('"docs":1')),
    "MCP include options": Entrance(
        calls(
            "tags_get", id=1, include=["docs"], include_options={"docs": {"where": {"id": 101}, "limit": 1}}
        ),
        shows(TITLE),
    ),
    "MCP get": Entrance(calls("docs_get", id=101), shows(TITLE)),
    "MCP include": Entrance(calls("pins_get", id=102, include=["doc"]), shows(TITLE)),
    "MCP update": Entrance(calls("docs_update", id=101, title="changed"), succeeds),
    "MCP delete": Entrance(calls("docs_delete", id=101), succeeds),
    "MCP foreign key": Entrance(calls("pins_create", doc_id=101), succeeds, scope_only=True),
    "MCP action": Entrance(calls("docs_touch", id=101), succeeds),
    "MCP action of the app": Entrance(calls("everything"), shows(TITLE), scope_only=True),
    "foreign key on create": Entrance("POST /pins", succeeds, {"doc_id": 101}, scope_only=True),
    "foreign key on update": Entrance("PATCH /pins/101", succeeds, {"doc_id": 101}, scope_only=True),
    "repository list": in_code("list", shows(TITLE)),
    "repository count": in_code("count", lambda response: response.json()["meta"]["found"] != "0"),
    "repository read": in_code("read", shows(TITLE)),
    "repository lock": in_code("lock", shows(TITLE)),
    "repository include": in_code("include", shows(TITLE)),
    "repository aggregate": in_code("aggregate", shows(TITLE)),
    "repository descendants": in_code("descendants", shows(TITLE)),
    "repository ancestors": in_code("ancestors", shows(TITLE)),
    "repository query model": in_code("query model", shows(TITLE)),
    "repository increment": in_code("increment", succeeds),
    "repository update": in_code("update", succeeds),
    "repository delete": in_code("delete", succeeds),
    "repository hard delete": in_code("hard delete", succeeds),
    "repository foreign key": in_code("refer", succeeds),
}
if not HAS_MCP:
    ENTRANCES = {name: entrance for name, entrance in ENTRANCES.items() if not name.startswith("MCP ")}

# Ways to learn or change one field. `{}` stands for its name.
FIELD_PROBES = {
    "filter": Entrance("GET /docs?filter={}:starts_with:secret", counts),
    "sort": Entrance("GET /docs?sort={}", succeeds),
    "relation filter": Entrance("GET /shelves?filter=docs.{}:starts_with:secret", counts),
    "relation sort": Entrance("GET /pins?sort=doc.{}", succeeds),
    "select": Entrance("GET /docs?select={}", shows("secret")),
    "cursor": Entrance("GET /docs?cursor=&sort={}", succeeds),
    "search": Entrance("GET /docs?q=secret-{}", counts),
    "search of every model": Entrance("GET /search?q=secret-{}", shows("Doc")),
    "group": Entrance('GET /docs/aggregate?spec={"group_by":["{}"]}', succeeds),
    "measure": Entrance('GET /pins/aggregate?spec={"select":[{"op":"count","field":"doc.{}"}]}', succeeds),
    "expression": Entrance("GET /shelves?filter={}:starts_with:secret", counts),
    "query model": Entrance("GET /salaries/secret-{}", succeeds),
    "export": Entrance("GET /docs/export?select=id,{}", shows("secret")),
    "admin filter": Entrance("GET /admin/docs?f_{}=secret", shows(TITLE)),
    "admin sort": Entrance("GET /admin/docs?sort={}", shows(TITLE)),
    "resolvespec filter": resolves("docs", matches, filters=[{"column": "{}", "operator": "notempty"}]),
    "resolvespec condition": resolves("docs", matches, customOperators=[{"condition": "{} LIKE 'secret%'"}]),
    "resolvespec computed": resolves(
        "docs/101", succeeds, computedColumns=[{"name": "x", "expression": "{}"}]
    ),
    "resolvespec preload sort": resolves(
        "shelves", preloads, preload=[{"relation": "docs", "sort": [{"column": "{}"}]}]
    ),
    "where": Entrance('GET /docs?where={"not":{"{}":""}}', counts),
    "nested where": Entrance('GET /shelves?where={"docs":{"none":{"{}":""}}}', counts),
    "other field": Entrance("GET /docs?filter=title:ne_field:{}", counts),
    "include filter": Entrance('GET /shelves?include=docs&docs.where={"{}":{"ne":""}}', shows(TITLE)),
    "include sort": Entrance("GET /shelves?include=docs&docs.sort={}", succeeds),
    "facet": Entrance('GET /shelves/aggregate?spec={"group_by":["docs.{}"]}', succeeds),
    "batch filter": Entrance("DELETE /docs/_batch", succeeds, {"where": {"{}": {"ne": ""}}, "dry_run": True}),
    "resolvespec preload condition": resolves(
        "shelves", preloads, preload=[{"relation": "docs", "where": "{} LIKE 'secret%'"}]
    ),
    "resolvespec preload expression": resolves(
        "shelves", preloads, preload=[{"relation": "docs", "computed_ql": {"x": "{}"}}]
    ),
    "relation select": Entrance("GET /pins?include=doc&select=doc.{}", shows("secret")),
}
