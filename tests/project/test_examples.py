"""Each example runs in a process of its own, as a user would start it or test it."""

import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx2
import pytest

from tests.realtime.test_realtime import frames, next_event
from tests.support.harness import Site, column, created, data, error
from tests.support.projects import Project
from tests.support.servers import eventually, process, served

ROOT = Path(__file__).parents[2]
# The process that runs it has imported anyio already, which pytest would warn of.
PYTEST = [
    "pytest",
    "-p",
    "no:cacheprovider",
    "-W",
    "error",
    "-W",
    "ignore::pytest.PytestAssertRewriteWarning",
]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/tests/test_*.py")), ids=lambda path: path.stem)
def test_an_examples_own_tests_pass_and_leave_its_data_alone(path, tmp_path):
    Project(tmp_path, f"sqlite:///{tmp_path}/real.db").run(*PYTEST, str(path), TEST_POSTGRES_URL="")
    assert list(tmp_path.iterdir()) == []


def test_the_demo_has_search_covers_live_updates_and_an_admin(database_url, tmp_path):
    chosen = "" if database_url.startswith("sqlite") else database_url
    environment = {"DATABASE_URL": chosen, "UPLOADS": str(tmp_path)}
    with (
        process(
            "-m", "examples.bookstore", "0", environment=environment, stdout=subprocess.PIPE, text=True
        ) as demo,
        httpx2.Client(timeout=60, trust_env=False) as client,
    ):
        printed = "".join(demo.stdout.readline() for _ in range(6))
        docs, cheap, admin, search, live = re.findall(r"http\S+", printed)
        assert "swagger" in client.get(docs).text
        book = data(client.get(cheap))[0]
        assert (book["title"], book["author"]["name"]) == ("Emma", "Jane Austen")
        assert set(column(client.get(search), "model")) == {"Author", "Book", "Review"}

        form = {"email": "admin@example.com", "password": re.search(r"password (\S+)", printed)[1]}
        token = data(client.post(docs.replace("/docs", "/api/login"), json=form))["access_token"]
        url, cover = f"{cheap.partition('?')[0]}/{book['id']}", b"\x89PNG\r\n\x1a\n" + bytes(32)
        with client.stream("GET", live) as reply:
            client.headers["Authorization"] = f"Bearer {token}"
            data(client.patch(url, data={"stock": "99"}, files={"cover": ("emma.png", cover)}))
            assert next_event(frames(reply))["data"]["stock"] == 99
        assert client.get(f"{url}/cover").content == cover
        assert "Frankenstein" in client.get(f"{admin}books").text


def test_the_blog_serves_every_address_that_it_prints():
    with process("-m", "examples.blog", "0", stdout=subprocess.PIPE, text=True) as demo:
        docs, popular, filtered = re.findall(r"http\S+", "".join(demo.stdout.readline() for _ in range(4)))
        with httpx2.Client(timeout=60, trust_env=False) as client:
            assert "swagger" in client.get(docs).text
            first = data(client.get(popular))[0]
            assert (first["views"], first["author"]["name"], first["tags"][0]["label"]) == (340, "Bo", "sql")
            assert column(client.get(filtered), "title") == ["Reading a query plan", "One transaction"]


def test_an_existing_app_keeps_its_session_login_and_routes(database_url):
    url = database_url.replace("postgresql:", "postgresql+psycopg:")
    with served("examples.existing_app:app", DATABASE_URL=url) as client:
        error(client.get("/api/heroes"), 401)
        token = client.post("/login", auth=("ada", "secret")).json()["token"]
        assert client.post("/login", auth=("ada", "guess")).json() == {"detail": "wrong password"}
        client.headers["Authorization"] = f"Bearer {token}"

        team = created(client.post("/api/teams", json={"name": "Captain North"}))
        error(client.post("/api/heroes", json={"name": "Captain North"}), 422, "RETIRED_NAME")
        error(client.post("/api/heroes", json={"name": "Rusty", "age": -1}), 422, "VALIDATION_FAILED")
        created(client.post("/api/heroes", json={"name": "Rusty", "team_id": team["id"]}))
        assert column(client.get("/api/heroes?filter=team.name:contains:north"), "name") == ["Rusty"]
        assert client.get("/stats").json() == {"heroes": 1}


def test_the_saas_example_keeps_tenants_apart_and_holds_its_quota_under_a_race(database_url):
    with served("examples.saas:app", DATABASE_URL=database_url) as client:

        def sign_in(email, path="/signup"):
            reply = client.post(path, json={"email": email, "password": "long enough", "organization": email})
            return {"Authorization": f"Bearer {reply.json()['access_token']}"}

        def create(headers):
            return client.post("/api/projects", json={"name": "p"}, headers=headers)

        acme, globex = sign_in("ann@acme.test"), sign_in("gil@globex.test")
        with ThreadPoolExecutor(20) as threads:
            replies = list(threads.map(create, [acme] * 20))
        assert sorted(reply.status_code for reply in replies) == [201] * 3 + [402] * 17
        created(create(globex))

        project = data(client.get("/api/projects", headers=acme))[0]["id"]
        error(client.get(f"/api/projects/{project}", headers=globex), 404)
        error(client.post("/api/tasks", json={"title": "t", "project_id": project}, headers=globex), 422)
        created(
            client.post(
                "/api/members", json={"email": "bo@acme.test", "password": "long enough"}, headers=acme
            )
        )
        member = sign_in("bo@acme.test", "/login")
        created(client.post("/api/tasks", json={"title": "t", "project_id": project}, headers=member))
        error(client.delete(f"/api/projects/{project}", headers=member), 403)
        assert [len(data(client.get("/api/tasks", headers=each))) for each in (acme, globex)] == [1, 0]

        (organization,) = data(client.get("/api/organizations", headers=acme))
        error(
            client.patch(f"/api/organizations/{organization['id']}", json={"plan": "pro"}, headers=acme), 403
        )
        assert (
            client.post("/login", json={"email": "ann@acme.test", "password": "wrong one"}).status_code == 401
        )


def test_the_bookstore_runs_on_its_migrations(database_url, inbox, tmp_path):
    environment = {"DATABASE_URL": database_url, "SMTP_URL": inbox.url, "UPLOADS": str(tmp_path)}
    Project(ROOT, database_url).run("alembic", "upgrade", "head")
    with (
        served("examples.bookstore.app:app", **environment) as client,
        Site(database_url, "owned") as site,
    ):

        def sign_up(email, role):
            form = {"email": email, "password": "long enough"}
            created(client.post("/api/users", json=form | {"name": "N"}))
            site.sql("UPDATE users SET role = :role WHERE email = :email", role=role, email=email)
            token = data(client.post("/api/login", json=form))["access_token"]
            return {"Authorization": f"Bearer {token}"}

        admin, reader = sign_up("a@shop.test", "ADMIN"), sign_up("r@shop.test", "CUSTOMER")
        author = created(client.post("/api/authors", json={"name": "Jane Austen"}, headers=admin))
        emma = {"title": "Emma", "isbn": "9780141439587", "price": "7.99", "author_id": author["id"]}
        error(client.post("/api/books", json=emma, headers=reader), 403)
        review = {"book_id": created(client.post("/api/books", json=emma, headers=admin))["id"], "rating": 5}
        created(client.post("/api/reviews", json=review, headers=reader))
        error(client.post("/api/reviews", json=review, headers=reader), 409)
        (book,) = data(client.get("/api/books?include=reviews,author,genres"))
        assert (book["reviews"][0]["rating"], client.get("/health").status_code) == (5, 200)

        url = f"/api/books/{book['id']}"
        client.patch(url, json={"stock": 3, "genres": [{"label": "Novel"}]}, headers=admin)
        basket, retried = (
            {"lines": [{"book_id": book["id"], "quantity": 2}]},
            reader | {"Idempotency-Key": "1"},
        )
        order, again = (created(client.post("/api/orders", json=basket, headers=retried)) for _ in range(2))
        assert (order, order["total"], data(client.get(url))["stock"]) == (again, "15.98", 1)
        error(client.post("/api/orders", json=basket, headers=reader), 409, "OUT_OF_RANGE")
        eventually(lambda: data(client.get("/api/job_statuses?filter=status:eq:succeeded", headers=reader)))
        ((recipients, receipt),) = inbox.mails
        assert recipients == ["r@shop.test"] and "2 x Emma at 7.99" in receipt.get_content()
        own = f"/api/orders/{order['id']}?include=lines.book.genres"
        error(client.patch(own, json={"status": "shipped"}, headers=reader), 422, "INVALID_TRANSITION")
        (line,) = data(client.patch(own, json={"status": "cancelled"}, headers=reader))["lines"]
        assert (line["book"]["genres"][0]["label"], data(client.get(url))["stock"]) == ("Novel", 3)
