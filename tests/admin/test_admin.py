import re

import pytest
from fastapi.testclient import TestClient

from fastapi_maniflex import ConfigurationError, HasRole, Public
from fastapi_maniflex.admin import admin_router
from tests.support.admin_app import Fields, Maker, Toy, panel_app, rows, submit
from tests.support.harness import by_headers


@pytest.fixture
def open_panel(tmp_path):
    def open_panel(site, user="boss", **options):
        client = site.serve(panel_app(site, tmp_path / "files", **options))
        site.add(*rows())
        if user:
            assert "Dashboard" in submit(client, "/admin/_login", username=user, password="right").text
        return client

    return open_panel


def names(response):
    return re.findall(r'<th scope="row"><a[^>]*>(\w+)<', response.text)


def test_it_needs_a_login_unless_told_otherwise(one_site):
    mfx = one_site.maniflex(Maker)
    for options in {}, {"access": HasRole("boss")}, {"access": Public, "login": print}:
        with pytest.raises(ConfigurationError, match="access=Public"):
            admin_router(mfx, **options)
    app = one_site.app(mfx)
    app.include_router(admin_router(mfx, access=Public), prefix="/admin")
    page = one_site.serve(app).get("/admin/makers")
    assert "New maker" in page.text and "default-src 'none'" in page.headers["content-security-policy"]


def test_a_login_alone_does_not_open_a_guarded_api(one_site):
    mfx = one_site.maniflex(auth=by_headers)
    mfx.register(Maker, access=HasRole("boss"))
    app = one_site.app(mfx)
    app.include_router(admin_router(mfx, access=Public), prefix="/admin")
    client = one_site.serve(app)
    assert [client.get("/admin/makers", headers={"x-role": each}).status_code for each in ("boss", "x")] == [
        200,
        403,
    ]


def test_signing_in_and_out(one_site, open_panel):
    client = open_panel(one_site, None, access=HasRole("boss"))
    page = client.get("/admin/toys?q=kite")
    assert page.url.path == "/admin/_login"

    def attempt(**typed):
        return submit(client, str(page.url), "/admin/_login", **typed)

    assert attempt(username="boss", password="wrong").status_code == 401
    assert attempt(username="clerk", password="right").status_code == 403
    assert names(attempt(username="boss", password="right")) == ["Kite"]
    assert client.get("/api/toys").status_code == 401
    assert attempt(username="boss", password="right", next="//elsewhere.test").url.path == "/admin/"
    submit(client, "/admin/", "/admin/_logout")
    assert client.get("/admin/toys").url.path == "/admin/_login"
    assert [attempt(username="boss", password="x").status_code for _ in range(9)] == [401] * 8 + [429]


@pytest.mark.parametrize(
    "path",
    [
        "toys",
        "toys/1",
        "toys/1/delete",
        "toys/1/restore",
        "toys/_delete",
        "toys/_import",
        "_logout",
        "_login",
    ],
)
def test_a_write_without_the_token_or_from_another_site_is_refused(one_site, open_panel, path):
    client = open_panel(one_site)
    before, form = one_site.sql("SELECT * FROM toy"), {"name": "changed", "key": "1", "confirmed": "1"}
    sent = [
        client.post(f"/admin/{path}", data=form),
        client.post(f"/admin/{path}", data=form | {"_csrf": "0" * 64}),
        client.post(
            f"/admin/{path}",
            data=form | {"_csrf": client.cookies["_csrf"]},
            headers={"Sec-Fetch-Site": "same-site"},
        ),
    ]
    assert ([each.status_code for each in sent], one_site.sql("SELECT * FROM toy")) == ([403] * 3, before)


def test_a_row_from_creation_to_restoring(site, open_panel):
    client = open_panel(site)
    made = submit(
        client, "/admin/toys/new", "/admin/toys", name="Drum", price="3.25", size="small", maker_id="1"
    )
    assert (made.url.path, "Acme" in made.text) == ("/admin/toys/3", True)
    submit(client, "/admin/toys/3/edit", name="Horn", files={"photo": ("a.txt", b"toot")})
    assert client.get("/admin/toys/3/file?field=photo").text == "toot"
    assert re.search(r"<del>.*Drum.*</del> <ins>.*Horn", client.get("/admin/toys/3/history").text)
    submit(client, "/admin/toys/3/delete")
    assert (names(client.get("/admin/toys")), names(client.get("/admin/toys?deleted=1"))) == (
        ["Kite"],
        ["Horn"],
    )
    assert "Restored." in submit(client, "/admin/toys/3", "/admin/toys/3/restore").text
    assert "3.25" in client.get("/admin/toys/_export?f_size=small").text


@pytest.mark.parametrize(
    "query, found",
    [
        ("q=KIT", ["Kite"]),
        ("q=%25", []),
        ("f_price__from=7.5&f_price__to=8", ["Kite"]),
        ("f_price__from=7.51", []),
        ("f_size=large&f_maker_id=1", ["Kite"]),
        ("sort=name:desc&limit=1", ["Kite"]),
        ("sort=name:desc&limit=1&page=2", []),
    ],
)
def test_a_list_follows_its_address(one_site, open_panel, query, found):
    page = open_panel(one_site).get(f"/admin/toys?{query}")
    assert (page.status_code, names(page)) == (200, found)


def test_bad_addresses_get_a_page_that_says_so(owned_site, open_panel):
    client = open_panel(owned_site)
    bad = [
        "toys?f_price__from=x",
        "toys?f_nope=1",
        "toys?page=x",
        "toys?sort=pin",
        "toys?q=%00",
        "toys/1/history?page=0",
    ]
    absent = ["nope", "toys/9", "toys/x", "toys/export", "toys/1/nope", "toys/1/file?field=pin", "pairs/a"]
    replies = [client.get(f"/admin/{each}") for each in bad + absent]
    assert [each.status_code for each in replies] == [400] * len(bad) + [404] * len(absent)
    assert all('role="alert"' in each.text for each in replies)


def test_faults_stand_beside_their_fields_and_what_was_typed_is_kept(one_site, open_panel):
    client = open_panel(one_site)
    page = submit(client, "/admin/toys/1/edit", name="x", price="-1", nickname="kept", pin="9876")
    assert page.status_code == 422 and "9876" not in page.text
    assert re.findall(r'id="(\w+)-notes">\s*<p class="error"', page.text) == ["name", "price"]
    client.post("/admin/toys/1", data=Fields(page.text).values | {"name": "Box", "price": "2"})
    assert one_site.sql("SELECT name, nickname FROM toy WHERE id = 1") == [("Box", "kept")]
    assert "not JSON" in submit(client, "/admin/toys/1/edit", extra="{").text


def test_a_concurrent_edit_is_reported_and_a_second_save_keeps_both(owned_site, open_panel):
    client = open_panel(owned_site)
    mine = Fields(client.get("/admin/toys/1/edit").text).values
    submit(client, "/admin/toys/1/edit", nickname="theirs")
    page = client.post("/admin/toys/1", data=mine | {"name": "Mine"})
    assert page.status_code == 412 and "Someone else" in page.text
    client.post("/admin/toys/1", data=Fields(page.text).values)
    assert owned_site.sql("SELECT name, nickname FROM toy WHERE id = 1") == [("Mine", "theirs")]


def test_bulk_delete_asks_first_and_names_the_rows_that_stay(owned_site, open_panel):
    client = open_panel(owned_site)
    owned_site.add(Maker(name="Idle"))
    form = {"_csrf": client.cookies["_csrf"], "key": ["1", "3"]}
    assert "Delete 2 makers?" in client.post("/admin/makers/_delete", data=form).text
    assert owned_site.count("maker") == 3
    page = client.post("/admin/makers/_delete", data=form | {"confirmed": "1"})
    assert (page.status_code, "Acme: " in page.text, owned_site.count("maker")) == (409, True, 2)


def test_import_reports_rows(one_site, open_panel):
    client = open_panel(one_site)
    assert (
        "<td>3</td><td>name</td>"
        in submit(client, "/admin/toys/_import", files={"file": b"name\nBall\nx\n"}).text
    )
    assert "Created 1" in submit(client, "/admin/toys/_import", files={"file": b"name\nBall\n"}).text


def test_a_composite_key_of_any_text(one_site, open_panel):
    client = open_panel(one_site)
    page = submit(client, "/admin/pairs/new", "/admin/pairs", code="é ?#%", number="2")
    submit(client, str(page.url).partition("?done")[0] + "/edit", label="found")
    assert one_site.sql("SELECT code, number, label FROM pair") == [("é ?#%", 2, "found")]


def test_controls_that_the_caller_may_not_use_are_absent(one_site, open_panel):
    client = open_panel(one_site, "clerk")
    pages = client.get("/admin/makers").text + client.get("/admin/makers/1").text
    assert "Acme" in pages and not re.search("New maker|Delete|Edit", pages)
    assert submit(client, "/admin/", "/admin/makers", name="Mine").status_code == 403
    assert "rank" not in Fields(client.get("/admin/toys/1/edit").text).values
    submit(client, "/admin/toys/1/edit", rank="9", name="Box")
    assert one_site.sql("SELECT name, rank FROM toy WHERE id = 1") == [("Box", 0)]


def test_read_only_mode_and_an_allow_list(one_site, open_panel):
    client = open_panel(one_site, read_only=True, models=[Toy])
    pages = client.get("/admin/toys").text + client.get("/admin/toys/1").text
    assert "Kite" in pages and not re.search("New toy|Delete|Edit|Import|Acme", pages)
    assert submit(client, "/admin/", "/admin/toys/1/delete").status_code == 405
    assert client.get("/admin/makers").status_code == 404


def test_the_apps_own_templates_and_assets(one_site, open_panel, tmp_path):
    (own := tmp_path / "own").mkdir()
    (own / "layout.html").write_text(
        '{% extends "maniflex/layout.html" %}{% block head %}<!-- ours -->{% endblock %}'
    )
    (own / "admin.css").write_text("a{}")
    client = open_panel(one_site, title="A & B", templates=own, static=own)
    assert re.search(r"Toys · A &amp; B.*<!-- ours -->", client.get("/admin/toys").text, re.S)
    assert client.get("/admin/static/admin.css").text == "a{}"
    assert [client.get(f"/admin/static/{each}").status_code for each in ("admin.js", "%2e%2e/router.py")] == [
        200,
        404,
    ]


def test_links_follow_a_proxys_root_path(one_site, tmp_path):
    app = panel_app(one_site, tmp_path, "/back/office")
    client = one_site.enter_context(TestClient(app, root_path="/shop"))
    one_site.add(*rows())
    submit(client, "/shop/back/office/_login", username="boss", password="right")
    links = re.findall(r'(?:href|src|action)="(/[^"]*)"', client.get("/shop/back/office/toys/1").text)
    assert "/shop/back/office/makers/1" in links and all(
        each.startswith("/shop/back/office/") for each in links
    )


def test_hidden_files_and_folders_are_not_assets(one_site, open_panel, tmp_path):
    own, files = tmp_path / ".own", {"a/b.css": 200, ".env": 404, ".git/config": 404, "a/.b/c": 404}
    for name in files:
        (own / name).parent.mkdir(parents=True, exist_ok=True)
        (own / name).touch()
    client = open_panel(one_site, None, static=own)
    assert {name: client.get(f"/admin/static/{name}").status_code for name in files} == files


def test_text_that_no_column_holds_is_a_fault_beside_its_field(one_site, open_panel):
    client = open_panel(one_site)
    for name, text in ("weight", "[" * 5000), ("weight", '"\\ud800"'), ("maker_id", "a\x00"):
        page = submit(client, "/admin/toys/1/edit", **{name: text})
        assert (page.status_code, re.findall(r'id="(\w+)-notes">\s*<p class="error"', page.text)) == (
            422,
            [name],
        )
    submit(client, "/admin/toys/1/edit", weight="2.5e-3")
    assert one_site.sql("SELECT weight FROM toy WHERE id = 1") == [(0.0025,)]
