"""Blueprints, good and bad, and the requests that try the app that one makes."""

import json

HOSTILE = '"""\'); import os\nos.abort() # \\ {x} \u202e é'

EVERYTHING = """
app: {name: HOSTILE, output_dir: shop, api_prefix: /api}
entities:
  - name: products
    table: stockItems
    soft_delete: true
    multi_tenant: true
    access: {read: "", create: products:write, delete: 'a"),b'}
    fields:
      - {name: sku, type: string, required: true, unique: true, min: 2, max: 8}
      - {name: blurb, type: text, default: HOSTILE}
      - {name: inStock, type: int, default: 010, min: 0}
      - {name: weight, type: float, default: 1.5, max: 1e20}
      - {name: price, type: decimal, default: 1.10, min: 0.01}
      - {name: on, type: bool, default: no}
      - {name: country, type: enum, values: [no, on, 1.10, a-b, a_b, "?", i, HOSTILE], default: no}
      - {name: uuid, type: uuid, default: 12345678-1234-5678-1234-567812345678}
      - {name: datetime, type: timestamp, default: 2030-01-31T10:00:00+01:00}
      - {name: date, type: date, default: 2030-01-31}
      - {name: metadata, type: json, default: {tags: [no, 1, "1", true, null], HOSTILE: {}}}
      - {name: json, type: json}
      - {name: photo, type: image}
      - {name: manual, type: file}
      - {name: makerId, type: relation, to: people}
      - {name: seller, type: relation, to: people}
      - {name: class, type: relation, to: models}
  - name: people
    multi_tenant: true
    owner_field: import
    fields:
      - {name: email, type: string, unique: true}
      - {name: boss_id, type: relation, to: people}
      - {name: favourite_id, type: relation, to: products}
      - {name: staff, type: relation, to: people, many: true}
      - {name: made, type: relation, to: products, many: true, via: makerId}
  - name: models
    crud: false
    fields: [{name: label, type: string, unique: true}]
  - name: Order
    soft_delete: true
    fields:
      - {name: from, type: string, unique: true}
      - {name: from_, type: int}
      - {name: str, type: string}
      - {name: Field, type: string}
      - {name: model_dump_x, type: string}
      - {name: register, type: bool}
      - {name: a_name_that_is_long_enough_to_need_more_than_one_line, type: date}
""".replace("HOSTILE", json.dumps(HOSTILE))

CLIENT = """
from fastapi.testclient import TestClient
from fastapi_maniflex import Principal

def caller(user, tenant=None, *permissions):
    token = tokens.issue(Principal(user_id=user, tenant_id=tenant, permissions=permissions))
    return {"Authorization": f"Bearer {token}"}

def send(status, who, request, body=None, **options):
    reply = client.request(*request.split(), json=body, headers=who, **options)
    assert reply.status_code == status, (request, reply.status_code, reply.text)
    return reply.json().get("data") if reply.content else None

with TestClient(app) as client:
"""

USE_EVERYTHING = """
    ann, bob, gil = caller("ann", "a", "*"), caller("bob", "a"), caller("gil", "g", "products:write")
    assert app.title == HOSTILE
    send(401, {}, "GET /api/Order")
    send(404, ann, "GET /api/models")

    boss = send(201, ann, "POST /api/people", {"email": "x"})
    assert not {"import", "import_", "tenant_id"} & set(boss)
    clerk = send(201, ann, "POST /api/people", {"boss_id": boss["id"]})
    send(409, bob, "POST /api/people", {"email": "x"})
    send(201, gil, "POST /api/people", {"email": "x"})
    send(404, bob, f"GET /api/people/{boss['id']}")

    body = {"sku": "mug", "makerId": boss["id"], "seller": clerk["id"]}
    send(403, bob, "POST /api/products", body)
    url = "/api/products/" + send(201, ann, "POST /api/products", body)["id"]
    mug = send(200, ann, f"GET {url}?include=maker,seller_record")
    expected = {
        "blurb": HOSTILE, "inStock": 10, "weight": 1.5, "price": "1.10", "on": False, "country": "no",
        "uuid": "12345678-1234-5678-1234-567812345678", "datetime": "2030-01-31T09:00:00Z",
        "date": "2030-01-31", "metadata": {"tags": ["no", 1, "1", True, None], HOSTILE: {}},
        "json": None, "photo": None, "class": None,
    }
    assert {key: mug[key] for key in expected} == expected, mug
    assert (mug["maker"]["id"], mug["seller_record"]["id"]) == (boss["id"], clerk["id"])
    found = send(200, ann, f"GET /api/people/{boss['id']}?include=made,staff,boss")
    assert (found["made"][0]["sku"], found["staff"][0]["id"], found["boss"]) == ("mug", clerk["id"], None)
    send(409, ann, f"DELETE /api/people/{boss['id']}")
    send(200, bob, f"GET {url}")
    send(404, gil, f"GET {url}")

    change = {"price": "0.01", "country": HOSTILE, "json": [1]}
    assert send(200, ann, f"PATCH {url}", change).items() >= change.items()
    for wrong in {"price": 0}, {"sku": "x"}, {"sku": "x" * 9}, {"country": "se"}, {"inStock": -1}:
        send(422, ann, f"PATCH {url}", wrong)
    send(415, ann, f"PATCH {url}", files={"photo": ("a.txt", b"text")})
    send(200, ann, f"PATCH {url}", files={"manual": ("a.txt", b"text")})
    assert client.get(f"{url}/manual", headers=ann).text == "text"

    send(409, ann, "POST /api/products", {"sku": "mug"})
    send(201, gil, "POST /api/products", {"sku": "mug"})
    send(403, bob, f"DELETE {url}")
    send(204, caller("cy", "a", 'a"),b'), f"DELETE {url}")
    assert len(send(200, ann, "GET /api/products?filter=deleted_at:not_null")) == 1
    send(201, ann, "POST /api/products", {"sku": "mug"})

    body = {"from": "a", "from_": 1, "str": "b", "Field": "c", "model_dump_x": "d", "register": True}
    send(201, ann, "POST /api/Order", body)
    send(409, ann, "POST /api/Order", body)
    assert send(200, bob, "GET /api/Order?filter=from:eq:a")[0].items() >= body.items()
    assert client.get("/openapi.json").status_code == 200
    with mfx.engine.connect() as connection:
        assert connection.exec_driver_sql('SELECT "from", from_ FROM "Order"').all() == [("a", 1)]
        assert connection.exec_driver_sql('SELECT max(s."inStock") FROM "stockItems" s').scalar() == 10
        assert connection.exec_driver_sql('SELECT count("json") FROM "stockItems"').scalar() == 1
""".replace("HOSTILE", repr(HOSTILE))


def entity(*fields, **keys):
    """Its fields start on line 4."""
    lines = ["entities:", "- name: posts", "  fields:", *(f"  - {{{field}}}" for field in fields)]
    return "\n".join([*lines, *(f"  {key}: {value}" for key, value in keys.items()), ""])


TITLE = "name: title, type: string"


SELF = "type: relation, to: posts"
MISTAKES = [
    (entity('name: "a\\"\\nimport os", type: int'), 4, "'name' cannot be 'a\"\\nimport os'"),
    (entity(f"name: {'a' * 64}, type: int"), 4, "up to 63"),
    (entity("name: a"), 4, "'type' is missing"),
    (entity("name: ID, type: int"), 4, "'id' is added for you"),
    (entity("name: xmin, type: int"), 4, "PostgreSQL keeps"),
    (entity(TITLE, "name: Title, type: int"), 5, "'title' is on line 4 already"),
    (entity("name: a, type: bool, max: 1"), 4, "does not apply to the type bool"),
    (entity("name: a, type: int, default: 1.5"), 4, "a whole number"),
    (entity("name: a, type: int, default: 2147483648"), 4, "to 2147483647"),
    (entity("name: a, type: int, default: 0, min: 1"), 4, "below the 'min' of 1"),
    (entity("name: a, type: int, min: 2, max: 1"), 4, "above the 'max' of 1"),
    (entity("name: a, type: float, default: 1e999"), 4, "a number like"),
    (entity("name: a, type: decimal, default: 1.005"), 4, "2 after it"),
    (entity("name: a, type: decimal, default: 1e99"), 4, "13 digits before"),
    (entity("name: a, type: date, default: 2030-02-30"), 4, "a date like"),
    (entity("name: a, type: timestamp, default: 0001-01-01T00:00+01:00"), 4, "a time like"),
    (entity("name: a, type: uuid, default: 1"), 4, "a UUID"),
    (entity(f"{TITLE}, default: abc, max: 2"), 4, "has 3 characters"),
    (entity(f"{TITLE}, max: 0"), 4, "1 or more"),
    (entity(f"{TITLE}, default: [a]"), 4, "takes one value"),
    (entity(f"{TITLE}, default: #fff\n"), 4, "quote text that starts with #"),
    (entity(f'{TITLE}, default: "\\ud800"'), 4, "cannot be stored"),
    (entity(f'{TITLE}, default: "\\UFFFFFFFF"'), 4, "out of range"),
    (entity("name: a, type: enum"), 4, "needs 'values'"),
    (entity("name: a, type: enum, values: [b, b]"), 4, "there twice"),
    (entity("name: a, type: enum, values: [draft], default: daft"), 4, "did you mean 'draft'?"),
    (entity("name: a, type: relation"), 4, "needs 'to'"),
    (entity(f"name: a, {SELF}, required: true"), 4, "circle (posts -> posts)"),
    (entity(f"name: a, {SELF}, many: true"), 4, "has no key to 'posts'"),
    (entity(f"name: a, {SELF}, via: a"), 4, "needs 'many: true'"),
    (entity(f"name: a, {SELF}", f"name: b, {SELF}", f"name: c, {SELF}, many: true"), 6, "'via': a, b"),
    (entity(f"name: a, {SELF}", f"name: c, {SELF}, many: true, via: b"), 5, "no relation 'b'"),
    (entity(f"name: a, {SELF}", *(f"name: {n}, {SELF}, many: true" for n in "bc")), 6, "'b' lists"),
    (entity(TITLE, crud="false", mcp="true"), 6, "'mcp: true' needs the routes"),
    (entity(TITLE, multi_tenant="ture"), 5, "true or false"),
    (entity(TITLE, owner_field=""), 5, "has no value"),
    (entity(TITLE, owner_field="tenant_id", multi_tenant="true"), 5, "holds the tenant"),
    (entity("name: a, type: date", owner_field="a"), 5, "cannot hold an id"),
    (entity(TITLE, access="admin"), 5, "Expected 'access' here"),
    (entity(TITLE, access="{raed: a}"), 5, "did you mean 'read'?"),
    (entity(TITLE, access="{read: a b}"), 5, "one permission"),
    (entity(TITLE, table="alembic_version"), 5, "is kept for"),
    (entity(TITLE, name="other"), 5, "'name' is on line 2 already"),
    (entity(TITLE) + f"- {{name: b, table: Posts, fields: [{{{TITLE}}}]}}", 5, "has the table 'posts'"),
    (entity(TITLE) + f"- {{name: posts, fields: [{{{TITLE}}}]}}", 5, "'posts' is on line 2"),
    (entity(TITLE).replace("posts", "docs"), 2, "serves /docs"),
    (entity(TITLE) + "app: {output_dir: ../out}", 5, "inside the current one"),
    (entity(TITLE) + "app: {api_prefix: api/}", 5, "a path like /api"),
    (entity(TITLE) + "---\na: b", 6, "second document"),
    (entity(TITLE, table="!!python/name:os.getcwd a"), 5, "The tag"),
    ("a: &a [x, x]\nb: [*a, *a]", 2, "Aliases are not supported"),
    ("a: " + "[" * 5000, 1, "more than 20 levels"),
    ("entities:\n\t- a", 2, "a tab"),
    ("entities: []", 1, "one or more"),
    ("- a", 1, "Expected a blueprint"),
    ("a: b\n# café".encode("latin-1"), 2, "not UTF-8"),
    ("a: b".encode("utf-16-le"), 1, "U+0000"),
    ("# nothing", None, "empty"),
    ("#" * (256 * 1024 + 1), None, "at most 256 KB"),
]
