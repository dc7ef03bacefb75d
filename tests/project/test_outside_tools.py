"""The bookstore and its OpenAPI document, judged by tools that we did not write."""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager

import httpx2
from openapi_spec_validator import validate

from tests.features.test_uploads import PNG
from tests.support.harness import column, created, data
from tests.support.servers import process

CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
)
# For a longer run: SCHEMATHESIS_OPTIONS="--max-time 180 --seed 2" scripts/test -k schemathesis
OPTIONS = os.environ.get("SCHEMATHESIS_OPTIONS", "--phases fuzzing --max-examples 5 --seed 1").split()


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
        (tmp_path / "openapi.json").write_text(json.dumps(document))
        command = [
            *(sys.executable, "-m", "schemathesis.cli", "run", "openapi.json", "--url", str(client.base_url)),
            *("--header", f"Authorization:{client.headers['Authorization']}", "--checks", ",".join(CHECKS)),
            *("--max-redirects", "0", "--no-shrink", "--suppress-health-check", "all", "--warnings", "off"),
            *("--generation-database", "none", "--report-json-path", "report.json", *OPTIONS),
        ]
        run = subprocess.run(command, cwd=tmp_path, env=os.environ | {"NO_PROXY": "*"})
    assert run.returncode == 0

    # A run that is turned away at every door finds nothing either.
    rates = json.loads((tmp_path / "report.json").read_text())["valid_rates"]
    keyed = {name: phases for name, phases in rates.items() if "{" in name}
    reached = {name for name, phases in keyed.items() if any(each["accepted"] for each in phases.values())}
    assert len(reached) > len(keyed) / 2, sorted(keyed.keys() - reached)
