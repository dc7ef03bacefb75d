"""The examples and their OpenAPI documents, judged by tools that we did not write."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx2
from openapi_spec_validator import validate

from tests.features.test_uploads import PNG
from tests.support.harness import column, created, data
from tests.support.servers import process, require_service, served

CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
)
# For a longer run: SCHEMATHESIS_OPTIONS="--max-time 180 --seed 2" scripts/test -k schemathesis
OPTIONS = os.environ.get("SCHEMATHESIS_OPTIONS", "--phases fuzzing --max-examples 5 --seed 1").split()
NODE_MODULES = Path(__file__).parents[2] / ".venv/node/node_modules"


@contextmanager
def bookstore(url, folder):
    """Starts the demo, and gives a client that is signed in as its admin."""
    environment = {"DATABASE_URL": url, "UPLOADS": str(folder / "uploads"), "SMTP_URL": ""}
    options = {"environment": environment, "stdout": subprocess.PIPE, "text": True}
    with process("-m", "examples.bookstore", "0", **options) as demo:
        line = next(line for line in demo.stdout if "password" in line)
        address, email, password = re.search(r"(http://[\d.:]+).* as (\S+) .* (\S+)$", line).groups()
        with httpx2.Client(base_url=address, timeout=60, trust_env=False) as client:
            token = data(client.post("/api/login", json={"email": email, "password": password}))
            client.headers["Authorization"] = f"Bearer {token['access_token']}"
            yield client


def real_keys(client):
    """Adds what the samples lack, and gives the keys of each collection's rows."""
    books = column(client.get("/api/books?filter=stock:gt:5&sort=title"), "id")
    for book in books:
        data(client.patch(f"/api/books/{book}", files={"cover": ("cover.png", PNG, "image/png")}))
        created(client.post("/api/orders", json={"lines": [{"book_id": book}]}))
    reader = {"email": "reader@example.com", "password": "long enough", "name": "Reader"}
    others = ("authors", "genres", "reviews", "orders", "job_statuses", "book_histories")
    return {name: column(client.get(f"/api/{name}"), "id") for name in others} | {
        "books": books,
        # Without the admin, who must outlive the run.
        "users": [created(client.post("/api/users", json=reader))["id"]],
    }


def sharpened(document, keys):
    """Random text names no row and no field, so requests are narrowed to those that exist.

    Schemathesis still sends what the narrower schemas forbid. The schemas of replies stay as they are.
    """
    references = {f"{name[:-1]}_id": values for name, values in keys.items()}
    for name, schema in document["components"]["schemas"].items():
        if name.endswith("Body") or name == "Wanted":
            # A schema cannot say how many digits a decimal may have.
            own = {"id": keys.get(re.match("[A-Z][a-z]*", name)[0].lower() + "s"), "price": ["7.99", 0]}
            for field, described in schema["properties"].items():
                if values := (references | own).get(field):
                    described["enum"] = values
    for path, methods in document["paths"].items():
        for method, operation in list(methods.items()):
            # With it, any status at all would conform.
            operation["responses"].pop("default", None)
            if "text/event-stream" in operation["responses"].get("200", {}).get("content", ()):
                # It never ends.
                del methods[method]
            for parameter in operation.get("parameters", ()):
                name, schema = parameter["name"], parameter.get("schema", {})
                if parameter["in"] == "path":
                    values = references.get(name) or keys.get(path.split("/")[2])
                else:
                    values = documented_values(name, parameter.get("description", ""))
                if values:
                    schema.get("items", schema)["enum"] = values
    return document


def documented_values(name, description):
    words = re.findall(r"`([\w.]+)`", description)
    if name == "filter":
        return [f"{field}:not_null" for field in re.findall(r"^\| `([\w.]+)`", description, re.MULTILINE)]
    if name == "sort":
        return [f"{field}:{way}" for field in words for way in ("asc", "desc")]
    return [*words, ",".join(words)] if name in ("include", "select") else []


def test_the_document_is_valid_openapi():
    # In a process of its own, since the models would join the other tests' tables.
    source = "import json, examples.bookstore.app as shop; print(json.dumps(shop.app.openapi()))"
    with process("-c", source, stdout=subprocess.PIPE) as printer:
        validate(json.load(printer.stdout))


def test_schemathesis_finds_no_server_error_and_no_reply_that_breaks_the_document(database_url, tmp_path):
    with bookstore(database_url, tmp_path) as client:
        document = sharpened(client.get("/openapi.json").json(), real_keys(client))
        run_schemathesis(client, document, tmp_path)


def run_schemathesis(client, document, folder, options=OPTIONS):
    (folder / "openapi.json").write_text(json.dumps(document))
    command = [
        *(sys.executable, "-m", "schemathesis.cli", "run", "openapi.json", "--url", str(client.base_url)),
        *(
            "--header",
            f"Authorization:{client.headers.get('Authorization', 'None')}",
            "--checks",
            ",".join(CHECKS),
        ),
        *("--max-redirects", "0", "--no-shrink", "--suppress-health-check", "all", "--warnings", "off"),
        *("--generation-database", "none", "--report-json-path", "report.json", *options),
    ]
    assert subprocess.run(command, cwd=folder, env=os.environ | {"NO_PROXY": "*"}).returncode == 0

    # A run in which every request is refused finds nothing either.
    rates = json.loads((folder / "report.json").read_text())["valid_rates"]
    keyed = {name: phases for name, phases in rates.items() if "{" in name}
    reached = {name for name, phases in keyed.items() if any(each["accepted"] for each in phases.values())}
    assert len(reached) > len(keyed) / 2, sorted(keyed.keys() - reached)


def with_real_keys(document, keys):
    """Narrow path parameters to keys that exist, and drop the response that any status would match."""
    for methods in document["paths"].values():
        for operation in methods.values():
            operation["responses"].pop("default", None)
            for parameter in operation.get("parameters", ()):
                if parameter["in"] == "path":
                    parameter["schema"]["enum"] = keys
                elif parameter["schema"].get("maxItems", 0) > 3:
                    # The server itself refuses a URL with a thousand long values, before the app sees it.
                    parameter["schema"]["maxItems"] = 3
    return document


def test_schemathesis_finds_nothing_in_the_apps_own_style(database_url, tmp_path):
    url = database_url.replace("postgresql:", "postgresql+psycopg:")
    with served("examples.items.generated:app", DATABASE_URL=url) as client:
        client.post("/signup", json={"name": "ann", "password": "long enough"})
        token = client.post("/login", data={"username": "ann", "password": "long enough"}).json()
        client.headers["Authorization"] = f"Bearer {token['access_token']}"
        keys = [client.post("/items/", json={"title": "Lamp"}).json()["id"] for _ in range(40)]
        document = with_real_keys(client.get("/openapi.json").json(), keys)
        validate(document)
        run_schemathesis(client, document, tmp_path, ["--include-tag", "items", *OPTIONS])


def test_schemathesis_finds_nothing_in_a_typed_api_with_nested_routes(database_url, tmp_path):
    with served("tests.project.clients.typed_app:app", DATABASE_URL=database_url) as client:
        keys = list(range(1, 4))
        created(client.post("/projects/_batch", json={"items": [{"name": "p"} for _ in keys]}))
        created(
            client.post("/tasks/_batch", json={"items": [{"title": "t", "project_id": key} for key in keys]})
        )
        document = with_real_keys(client.get("/openapi.json").json(), keys)
        validate(document)
        # Deleting would leave the later requests no row.
        run_schemathesis(client, document, tmp_path, ["--exclude-method", "DELETE", *OPTIONS])


def lines_that_tsc_refuses(folder, **environment):
    """Generate a client of the typed app, and return the labels of the lines of `typed.ts` with errors."""
    if not (NODE_MODULES / ".bin/tsc").exists():
        require_service("TypeScript is absent: install npm, then run scripts/install")
    folder.mkdir()
    (folder / "node_modules").symlink_to(NODE_MODULES)
    source = (
        Path(shutil.copy(Path(__file__).with_name("clients") / "typed.ts", folder)).read_text().splitlines()
    )
    program = "import json, tests.project.clients.typed_app as typed; print(json.dumps(typed.app.openapi()))"
    with process("-c", program, environment=environment, stdout=subprocess.PIPE) as printer:
        (folder / "openapi.json").write_bytes(printer.stdout.read())
    generate = [NODE_MODULES / ".bin/openapi-typescript", "openapi.json", "--output", "api.ts"]
    subprocess.run(generate, cwd=folder, check=True)
    check = [NODE_MODULES / ".bin/tsc", "--strict", "--noEmit", "--target", "es2022", "--module", "preserve"]
    report = subprocess.run([*check, "typed.ts"], cwd=folder, capture_output=True, text=True).stdout
    assert "api.ts(" not in report, report
    numbers = sorted({int(number) for number in re.findall(r"^typed\.ts\((\d+),", report, re.MULTILINE)})
    return [source[number - 1].rpartition("// ")[2] for number in numbers]


def test_a_typed_client_accepts_ordinary_code_and_refuses_mistakes(tmp_path):
    assert lines_that_tsc_refuses(tmp_path / "typed") == ["mistake"] * 6
    # Without the option, every ordinary line fails, and a misspelt filter or sort compiles.
    assert lines_that_tsc_refuses(tmp_path / "untyped", TYPED="no") == ["ordinary"] * 6 + ["mistake"] * 3
