"""The panel in Chromium."""

import base64
import re
import subprocess
from contextlib import contextmanager

import httpx2
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.admin_app import MARKUP, panel_app, rows
from tests.support.harness import column, running
from tests.support.servers import process, program

pytestmark = pytest.mark.service

PIXEL = base64.b64decode("R0lGODlhAQABAAAAACH5BAEKAAEALAAAAAABAAEAAAICTAEAOw==")
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def signed_in(address, name, password):
    faults, chromium = [], program("chromium", "chromium")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=FLAGS) as browser,
    ):
        # Far from UTC, which is what the forms speak.
        page = browser.new_page(base_url=address, timezone_id="Pacific/Auckland")
        page.on("console", lambda said: said.type in ("error", "warning") and faults.append(said.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append("a dialog"), dialog.dismiss()))
        page.goto("")
        page.get_by_label("User name").fill(name)
        page.get_by_label("Password").fill(password)
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading")).to_have_text("Dashboard", timeout=30_000)
        yield page
    # Chromium itself notes the status of a form that was refused.
    assert [each for each in faults if "status of 422" not in each] == []


@pytest.fixture
def page(one_site, tmp_path):
    with running(panel_app(one_site, tmp_path / "files")) as address:
        one_site.add(*rows())
        with signed_in(f"{address}/admin/", "boss", "right") as page:
            yield page


def press(page, name):
    with page.expect_navigation():
        page.get_by_role("button", name=name, exact=True).or_(
            page.get_by_role("link", name=name, exact=True)
        ).click()


def test_filter_create_mend_edit_and_delete(page, one_site):
    one_site.sql(
        "WITH RECURSIVE n(i) AS (SELECT 3 UNION ALL SELECT i + 1 FROM n WHERE i < 100000) "
        "INSERT INTO maker SELECT i, 'Works ' || i FROM n"
    )
    press(page, "Toys")
    expect(page.get_by_role("rowheader")).to_have_text(["Kite", MARKUP])
    page.get_by_text("Filters", exact=True).click()
    page.get_by_label("Size").select_option("large")
    press(page, "Apply filters")
    expect(page.get_by_role("rowheader")).to_have_text(["Kite"])
    assert page.url.endswith("/toys?f_size=large")

    press(page, "New toy")
    page.get_by_label(re.compile("^Name")).fill("x")
    page.get_by_label("Seen at (UTC)").fill("2030-05-06T07:08")
    page.get_by_label("Is new").uncheck()
    page.get_by_label("Slogan (en)").fill("Beat it")
    page.get_by_label("Maker").fill("works 99999")
    expect(page.get_by_role("listbox", name="Matches").get_by_role("option")).to_have_text(["Works 99999"])
    page.keyboard.press("Enter")
    press(page, "Save")
    name = page.get_by_label(re.compile("^Name"))
    expect(name).to_be_focused()
    expect(name).to_have_accessible_description(re.compile("at least 2"))
    expect(page.get_by_label("Maker")).to_have_value("Works 99999")
    name.fill("Drum")
    page.get_by_label("Photo").set_input_files({"name": "a.gif", "mimeType": "image/gif", "buffer": PIXEL})
    press(page, "Save")
    expect(page.get_by_alt_text("a.gif")).to_have_js_property("naturalWidth", 1)
    assert one_site.sql("SELECT is_new, seen_at, maker_id, slogan FROM toy WHERE id = 3") == [
        (0, "2030-05-06 07:08:00.000000", 99999, '{"en": "Beat it"}')
    ]

    press(page, "Edit")
    page.get_by_label("Price").fill("12.34")
    press(page, "Save")
    expect(page.get_by_text("12.34")).to_be_visible()
    press(page, "Delete")
    press(page, "Delete")
    expect(page.get_by_role("rowheader")).to_have_text(["Kite", MARKUP])
    page.get_by_label("Select all").check()
    press(page, "Delete selected")
    press(page, "Delete")
    expect(page.get_by_text("There is nothing here.")).to_be_visible()


def test_an_untouched_form_changes_nothing_and_a_phone_needs_no_sideways_scrolling(page, one_site):
    before = one_site.sql("SELECT * FROM toy")
    page.set_viewport_size({"width": 360, "height": 700})
    for key in 1, 2:
        page.goto(f"toys/{key}/edit")
        press(page, "Save")
        expect(page.get_by_role("status")).to_have_text("Nothing was changed.")
    assert one_site.sql("SELECT * FROM toy") == before
    for path in "", "toys?f_size=large", "toys/2", "toys/1/edit", "toys/2/delete", "toys/_import":
        page.goto(path)
        assert page.evaluate("[document.documentElement.scrollWidth, document.images.length]") == [360, 0], (
            path
        )


def test_the_demo_serves_every_address_that_it_prints():
    unset = {"DATABASE_URL": ""}
    with process(
        "-m", "examples.bookstore", "0", environment=unset, stdout=subprocess.PIPE, text=True
    ) as demo:
        printed = "".join(demo.stdout.readline() for _ in range(4))
        docs, books, admin = re.findall(r"http\S+", printed)
        with httpx2.Client(timeout=60, trust_env=False) as client:
            assert "swagger" in client.get(docs).text
            assert "Emma" in column(client.get(books), "title")
        with signed_in(admin, "admin@example.com", printed.split()[-1]) as page:
            press(page, "Books")
            press(page, "Emma")
            expect(page.get_by_role("link", name="Jane Austen")).to_be_visible()
