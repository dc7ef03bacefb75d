"""Every way to reach data. A feature that adds one adds a row here."""

from dataclasses import dataclass

from tests.matrix.world import GONE, LINKED, TITLE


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

    def send(self, client):
        if callable(self.request):
            return self.request(client)
        return client.request(*self.request.split(" ", 1), json=self.body)


def shows(text):
    return lambda response: text in response.text


def succeeds(response):
    return True


def counts(response):
    return response.json()["meta"]["total"] > 0


def sorts(response):
    # The pin whose document can be seen comes before the one that has none.
    return response.json()["data"][0]["id"] == 102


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
    "foreign key on create": Entrance("POST /pins", succeeds, {"doc_id": 101}, scope_only=True),
    "foreign key on update": Entrance("PATCH /pins/101", succeeds, {"doc_id": 101}, scope_only=True),
    "repository list": in_code("list", shows(TITLE)),
    "repository count": in_code("count", lambda response: response.json()["meta"]["found"] != "0"),
    "repository read": in_code("read", shows(TITLE)),
    "repository lock": in_code("lock", shows(TITLE)),
    "repository include": in_code("include", shows(TITLE)),
    "repository update": in_code("update", succeeds),
    "repository delete": in_code("delete", succeeds),
    "repository foreign key": in_code("refer", succeeds),
}

# Ways to learn or change one field. `{}` stands for its name.
FIELD_PROBES = {
    "filter": Entrance("GET /docs?filter={}:starts_with:secret", counts),
    "sort": Entrance("GET /docs?sort={}", succeeds),
    "relation filter": Entrance("GET /shelves?filter=docs.{}:starts_with:secret", counts),
    "relation sort": Entrance("GET /pins?sort=doc.{}", succeeds),
    "select": Entrance("GET /docs?select={}", shows("secret")),
    "relation select": Entrance("GET /pins?include=doc&select=doc.{}", shows("secret")),
}
