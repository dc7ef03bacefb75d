import ast
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from fastapi_maniflex.cli import main
from tests.support.blueprint_samples import CLIENT, EVERYTHING, MISTAKES, SELF, TITLE, USE_EVERYTHING, entity
from tests.support.projects import Project

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/blueprints.md").read_text()
EXAMPLE = re.findall(r"^```yaml.*?\n(.*?)^```$", PAGE, re.DOTALL | re.MULTILINE)[0]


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


def test_an_entity_has_batch_routes_by_default_and_events_on_request(maniflex, tmp_path, sqlite_url):
    served = {}
    for folder, options in ("usual", {}), ("chosen", {"batch": "false", "events": "true"}):
        maniflex(entity(TITLE, **options), "generate", "--out", folder)
        routes = Project(tmp_path, sqlite_url).run("maniflex", "routes", f"{folder}.main:app")
        served[folder] = set(re.findall(r"/posts/(_\w+)", routes))
    assert served == {"usual": {"_batch"}, "chosen": {"_events"}}
    lint()


def test_nothing_is_overwritten_without_force(maniflex):
    Path("main.py").write_text("mine")
    planned = maniflex(EXAMPLE, "generate", "--dry-run", "--force")
    assert planned == "Would create models.py\nWould overwrite main.py\n"
    assert tree() == ["main.py"]
    printed = maniflex(EXAMPLE, "generate")
    assert "Created models.py\nKept main.py" in printed
    assert "main.py: warning: It differs from the blueprint, and was kept" in printed
    assert (tree(), Path("main.py").read_text()) == (["main.py", "models.py"], "mine")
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


@pytest.mark.parametrize("access", ["{create: }", '{delete: ""}', "{}"])
def test_access_with_no_permission_still_needs_a_login(maniflex, access):
    maniflex(entity(TITLE, access=access), "generate")
    assert "auth=tokens" in Path("main.py").read_text()
