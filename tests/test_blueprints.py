import ast
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from fastapi_maniflex.cli import main
from tests.projects import Project

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs/blueprints.md").read_text()
EXAMPLE = re.findall(r"^```yaml.*?\n(.*?)^```$", PAGE, re.DOTALL | re.MULTILINE)[0]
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


@pytest.fixture
def maniflex(tmp_path, monkeypatch, capsys):
    """Saves a blueprint, runs a command on it, and gives what that printed."""
    monkeypatch.chdir(tmp_path)

    def run(blueprint, *arguments, status=0):
        Path("b.yml").write_bytes(blueprint if isinstance(blueprint, bytes) else blueprint.encode())
        code = main([*arguments, "--from", "b.yml"])
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        return printed

    return run


def tree():
    return sorted(path.as_posix() for path in Path().rglob("*") if path.name != "b.yml")


def tool(*command):
    environment = os.environ | {"MYPYPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-m", *command], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr


def lint():
    tool("ruff", "format", "--isolated", "--diff")
    tool("ruff", "check", "--isolated", "--extend-select", "B,C4,E,F,I,PIE,RET,SIM,UP,W")


def migrate(project, target):
    project.run("maniflex", "init", target)
    project.run("alembic", "revision", "--autogenerate", "-m", "First tables")
    project.run("alembic", "upgrade", "head")
    project.run("alembic", "check")


def entity(*fields, **keys):
    """Its fields start on line 4."""
    lines = ["entities:", "- name: posts", "  fields:", *(f"  - {{{field}}}" for field in fields)]
    return "\n".join([*lines, *(f"  {key}: {value}" for key, value in keys.items()), ""])


TITLE = "name: title, type: string"


def test_generated_code_passes_ruff_and_mypy(maniflex):
    maniflex(EVERYTHING, "generate")
    maniflex(EXAMPLE, "generate")
    maniflex(entity(TITLE), "generate", "--out", "plain")
    lint()
    # The cache that checking this package leaves has most of what is needed.
    tool("mypy", "--strict", "--cache-dir", str(ROOT / ".mypy_cache"), "main.py", "shop", "plain")


def test_every_type_and_option_migrates_and_serves(maniflex, tmp_path, database_url):
    assert "maniflex init shop.main:app" in maniflex(EVERYTHING, "generate")
    project = Project(tmp_path, database_url)
    migrate(project, "shop.main:app")
    project.run("maniflex", "check", "shop.main:app", "--production")
    project.run("python", "from shop.main import *" + CLIENT + USE_EVERYTHING, JWT_SECRET="s" * 32)


def test_the_example_in_the_docs_serves_and_trusts_only_its_secret(maniflex, tmp_path, sqlite_url):
    assert maniflex(EXAMPLE, "validate") == "No problems in b.yml.\n"
    assert "fastapi-maniflex[auth,files,settings]" in maniflex(EXAMPLE, "generate")
    project = Project(tmp_path, sqlite_url)
    migrate(project, "main:app")
    start = f"from main import *\ntokens = JWTAuth('s' * 32){CLIENT}    ann = caller('ann')"
    use = """
    post = send(201, ann, "POST /posts", {"title": "Hello"})
    send(201, ann, "POST /notes", {"body": "Hi", "post_id": post["id"]})
    (found,) = send(200, ann, "GET /posts?include=notes")
    assert (found["status"], found["notes"][0]["body"]) == ("draft", "Hi")
    assert send(200, caller("bob"), "GET /posts") == []
    send(403, ann, f"DELETE /posts/{post['id']}")
    """
    project.run("python", start + use, JWT_SECRET="s" * 32)
    assert "JWT_SECRET is not set" in project.run(
        "python", f"{start}; send(401, ann, 'GET /posts')", JWT_SECRET=""
    )


def test_mcp_tools_are_served(maniflex, tmp_path, sqlite_url):
    blueprint = entity(TITLE, mcp="true") + f"- {{name: drafts, fields: [{{{TITLE}}}]}}"
    assert "fastapi-maniflex[mcp,settings]" in maniflex(blueprint, "generate")
    lint()
    use = """
    request = {"jsonrpc": "2.0", "id": 1, "method": "tools/list"}
    headers = {"Accept": "application/json, text/event-stream"}
    listed = client.post("/mcp", json=request, headers=headers).text
    assert "posts_list" in listed and "drafts" not in listed, listed
    """
    Project(tmp_path, sqlite_url).run("python", "from main import *" + CLIENT + use, MFX_AUTO_MIGRATE="1")


def test_classes_get_singular_names_that_clash_with_nothing(maniflex):
    classes = {
        "blog_posts": "BlogPost",
        "blogPost": "BlogPostRecord",
        "categories": "Category",
        "statuses": "Status",
        "fields": "FieldRecord",
        "none": "NoneRecord",
        "warnings": "WarningRecord",
    }
    maniflex("entities:" + "".join(f"\n- {{name: {n}, fields: [{{{TITLE}}}]}}" for n in classes), "generate")
    found = ast.parse(Path("models.py").read_text()).body
    assert [node.name for node in found if isinstance(node, ast.ClassDef)] == list(classes.values())


def test_nothing_is_overwritten_without_force(maniflex):
    Path("main.py").write_text("mine")
    assert "main.py: It exists and differs" in maniflex(EXAMPLE, "generate", status=1)
    maniflex(EXAMPLE, "generate", "--dry-run", status=1)
    planned = maniflex(EXAMPLE, "generate", "--dry-run", "--force")
    assert planned == "Would create models.py\nWould overwrite main.py\n"
    assert (tree(), Path("main.py").read_text()) == (["main.py"], "mine")
    maniflex(EXAMPLE, "generate", "--force")
    assert tree() == ["main.py", "models.py"]
    assert maniflex(EXAMPLE, "generate").startswith("Kept models.py\nKept main.py\n")


def test_out_wins_over_output_dir_and_a_package_keeps_its_init(maniflex):
    Path("a/b").mkdir(parents=True)
    Path("a/b/__init__.py").write_text("mine")
    result = json.loads(maniflex(EVERYTHING, "generate", "--out", "a/b", "--force", "--json"))
    actions = {"a/b/__init__.py": "keep", "a/b/models.py": "create", "a/b/main.py": "create"}
    files = [{"path": path, "action": action} for path, action in actions.items()]
    assert result == {"ok": True, "problems": [], "warnings": [], "files": files}
    assert (tree(), Path("a/b/__init__.py").read_text()) == (["a", "a/b", *sorted(actions)], "mine")


def test_a_folder_that_cannot_be_imported_is_a_project_of_its_own(maniflex, tmp_path, sqlite_url):
    assert "anyone may read and write. Next:\n  cd my-app\n" in maniflex(
        entity(TITLE), "generate", "--out", "my-app"
    )
    assert "/posts" in Project(tmp_path / "my-app", sqlite_url).run("maniflex", "routes", "main:app")


def test_a_failed_write_changes_nothing(maniflex, monkeypatch):
    Path("models.py").write_text("mine")
    assert "Not a directory" in maniflex(EXAMPLE, "generate", "--out", "models.py", status=1)
    rename = Path.rename

    def fail_on_main(path, target):
        if target.name == "main.py":
            raise OSError(28, "No space left on device")
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", fail_on_main)
    for folder in ".", "new/deep":
        assert "No space left" in maniflex(EXAMPLE, "generate", "--force", "--out", folder, status=1)
    assert (tree(), Path("models.py").read_text()) == (["models.py"], "mine")


def test_all_problems_come_together_in_the_order_of_the_file(maniflex):
    blueprint = entity(
        "name: a, type: relation, to: post", "name: b, type: strng, requird: true", soft_delet=1
    )
    assert maniflex(blueprint, "generate", status=1).splitlines() == [
        "b.yml:4: There is no entity 'post'; did you mean 'posts'?",
        "b.yml:5: Unknown key 'requird' in a field; did you mean 'required'?",
        "b.yml:5: 'type' cannot be 'strng'. It takes a field type; did you mean 'string'?",
        "b.yml:6: Unknown key 'soft_delet' in an entity; did you mean 'soft_delete'?",
    ]
    assert tree() == []
    result = json.loads(maniflex(blueprint, "validate", "--json", status=1))
    assert (result["ok"], [each["line"] for each in result["problems"]]) == (False, [4, 5, 5, 6])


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


@pytest.mark.parametrize(("blueprint", "line", "message"), MISTAKES, ids=[each[2] for each in MISTAKES])
def test_a_mistake_is_reported_once_with_its_line(maniflex, blueprint, line, message):
    (problem,) = maniflex(blueprint, "generate", status=1).splitlines()
    assert problem.startswith(f"b.yml:{line}: " if line else "b.yml: ")
    assert message in problem
    assert tree() == []


def test_reporting_stops_after_a_hundred_problems(maniflex):
    lines = maniflex(entity(*["name: a"] * 500), "validate", status=1).splitlines()
    assert (len(lines), lines[-1]) == (101, "b.yml: There are more than 100 problems. Mend these first")


def test_a_missing_file_or_extra_is_explained(maniflex, monkeypatch, capsys):
    assert main(["validate"]) == 1
    assert capsys.readouterr().err.startswith("blueprint.yml: The file cannot be read")
    assert main(["validate", "other.yml"]) == 1
    assert capsys.readouterr().err.startswith("other.yml: The file cannot be read")
    monkeypatch.setitem(sys.modules, "yaml", None)
    assert "fastapi-maniflex[blueprints]" in maniflex(EXAMPLE, "validate", status=1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_file_saved_on_windows_gives_the_same_code(maniflex, encoding):
    blueprint = entity(f"{TITLE}, default: café")
    maniflex(blueprint, "generate")
    assert "Kept models.py" in maniflex(blueprint.replace("\n", "\r\n").encode(encoding), "generate")


def test_a_personal_field_with_no_scope_fails_validate_and_warns_in_generate(maniflex):
    fields = ["name: homeAddress, type: text", "name: email_verified, type: bool"]
    (problem,) = maniflex(entity(*fields), "validate", status=1).splitlines()
    assert problem.startswith("b.yml:4: posts.homeAddress looks personal")
    assert "b.yml:4: warning: posts.homeAddress" in maniflex(entity(*fields), "generate")
    maniflex(entity(*fields), "validate", "--allow", "posts.homeAddress")
    for keys in {"owner_field": "id"}, {"multi_tenant": "true"}, {"access": "{read: a}"}, {"crud": "false"}:
        maniflex(entity(*fields, **keys), "validate")
    maniflex(entity(*fields, access="{create: a}"), "validate", status=1)
    included = entity(*fields, crud="false") + f"- {{name: notes, fields: [{{name: a, {SELF}}}]}}"
    maniflex(included, "validate", status=1)
