"""The examples in the README and docs of release 0.1.0 still work.

`v0_1_0/pages/` holds the code blocks of those pages, without their prose. Never edit them: a failure here
means that a program written for that release has stopped working.
"""

import re
import shlex
from pathlib import Path

import pytest

from tests.support.doc_examples import blocks
from tests.support.projects import Project

pytestmark = pytest.mark.slow

PAGES = Path(__file__).parent / "v0_1_0/pages"
RUNNABLE = [page for page in sorted(PAGES.glob("*.md")) if blocks(page.read_text(), "python")]
HERO = """
class Hero(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)

mfx.register(Hero)
"""


def run_page(page, folder, status=0):
    program = f"import pathlib; from tests.support.doc_examples import run; run(pathlib.Path({str(page)!r}))"
    return Project(folder, "").run("python", program, status=status)


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_examples_on_a_released_page_still_work(page, tmp_path):
    run_page(page, tmp_path)


def test_a_response_that_differs_from_the_page_fails(tmp_path):
    page = tmp_path / "changed.md"
    page.write_text((PAGES / "index.md").read_text().replace('{"code": "KEPT"}', '{"code": "OTHER"}'))
    assert "gave 409" in run_page(page, tmp_path, status=1)


def test_the_released_quickstart_still_moves_to_alembic(tmp_path):
    text = (PAGES / "index.md").read_text()
    project = Project(tmp_path, "")
    (tmp_path / "main.py").write_text("\n".join(blocks(text, "python")).replace(", auto_migrate=True", ""))
    _removal, *commands = blocks(text, "sh")[-1].splitlines()
    for command in commands:
        project.run(*shlex.split(command))
    (revision,) = tmp_path.glob("alembic/versions/*.py")
    assert revision.read_text().count("op.create_table(") == 2
    project.run("alembic", "check")


def test_the_released_alembic_environment_still_migrates(tmp_path, sqlite_url):
    project = Project(tmp_path, sqlite_url)
    project.write(HERO)
    project.run("maniflex", "init", "main:mfx")
    (source,) = blocks((PAGES / "migrations.md").read_text(), 'python title="alembic/env.py"')
    (tmp_path / "alembic/env.py").write_text(source)
    assert project.migrate(HERO).count("op.create_table(") == 1


def test_the_released_blueprint_still_generates_an_app(tmp_path, sqlite_url):
    (blueprint,) = blocks((PAGES / "blueprints.md").read_text(), 'yaml title="blueprint.yml"')
    (tmp_path / "blueprint.yml").write_text(blueprint)
    project = Project(tmp_path, sqlite_url)
    project.run("maniflex", "generate", "--from", "blueprint.yml")
    assert "/posts" in project.run("maniflex", "routes", "main:app")


def test_the_released_pytest_examples_still_pass(tmp_path):
    text = (PAGES / "testing.md").read_text()
    for name, source in re.findall(r"^```py\w*\n# (\w+\.py).*?\n(.*?)^```$", text, re.DOTALL | re.MULTILINE):
        with (tmp_path / name).open("a") as file:
            file.write(source)
    assert "2 passed" in Project(tmp_path, "").run("pytest", "-p", "no:cacheprovider", TEST_POSTGRES_URL="")
