import dataclasses
import re
import shlex
from pathlib import Path

import pytest

from fastapi_maniflex import Limits, Settings
from tests.support.doc_examples import blocks
from tests.support.projects import Project
from tests.support.snapshots import PACKAGES

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python\n" in page.read_text()], ids=lambda page: page.name
)
def test_the_examples_on_a_page_do_what_it_shows(page, tmp_path):
    program = f"import pathlib; from tests.support.doc_examples import run; run(pathlib.Path({str(page)!r}))"
    Project(tmp_path, "").run("python", program)


def test_the_quickstart_moves_to_alembic(tmp_path):
    text, project = (ROOT / "docs/index.md").read_text(), Project(tmp_path, "")
    (tmp_path / "main.py").write_text("\n".join(blocks(text, "python")).replace(", auto_migrate=True", ""))
    _removal, *commands = blocks(text, "sh")[-1].splitlines()
    for command in commands:
        project.run(*shlex.split(command))
    (revision,) = tmp_path.glob("alembic/versions/*.py")
    assert revision.read_text().count("op.create_table(") == 2
    project.run("alembic", "check")


def test_the_limits_page_has_every_default():
    rows = re.findall(r"^\| `(\w+)` \| ([\d,]+) \|", (ROOT / "docs/limits.md").read_text(), re.MULTILINE)
    assert {name: int(value.replace(",", "")) for name, value in rows} == dataclasses.asdict(Limits())


def test_every_export_is_documented():
    """Only code counts, because names such as `Model` and `Row` are also ordinary words."""
    code = [span for page in PAGES for span in re.findall(r"(?s)```.*?```|`[^`]+`", page.read_text())]
    documented = set(re.findall(r"\w+", " ".join(code)))
    names = [name for package in PACKAGES for name in package.__all__]
    assert [name for name in names if name not in documented] == []


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)\)", PAGES[0].read_text()))
    assert listed == {page.name for page in PAGES[1:]}


def test_the_settings_page_has_every_setting():
    rows = re.findall(r"^\| `(\w+)` \| ([^|]*)\|", (ROOT / "docs/settings.md").read_text(), re.MULTILINE)
    defaults = {name: field.default for name, field in Settings.model_fields.items()}
    shown = {name: "" if value is None else str(value).lower() for name, value in defaults.items()}
    assert {name: value.strip() for name, value in rows} == shown
