"""The code map names real files, and real requests call its functions in the order that it gives."""

import re
import threading
from pathlib import Path
from typing import Annotated

import pytest
from sqlmodel import Field

import fastapi_maniflex
from fastapi_maniflex import Filterable
from tests.support.harness import by_headers, new_base

PACKAGE = Path(fastapi_maniflex.__file__).parent
PAGE = (Path(__file__).parents[2] / "docs/code-map.md").read_text()


def test_every_path_on_the_page_exists():
    paths = set(re.findall(r"`((?:\w+/)*(?:\w+\.py)?)`", PAGE)) - {"", "fastapi_maniflex/"}
    assert len(paths) > 30
    assert [path for path in paths if not any(PACKAGE.rglob(path.rstrip("/")))] == []


@pytest.fixture
def calls():
    """Records each call into the package, in any thread that starts from now on."""
    recorded = []

    def record(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(str(PACKAGE)):
            recorded.append((frame.f_code.co_filename.removeprefix(f"{PACKAGE}/"), frame.f_code.co_name))

    earlier = threading.getprofile()
    threading.setprofile(record)
    yield recorded
    threading.setprofile(earlier)


@pytest.mark.parametrize("request_line", ["GET /posts?filter=title:eq:a", "POST /posts"])
def test_a_request_goes_the_way_that_the_page_says(one_site, calls, request_line):
    class Post(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        title: Annotated[str, Filterable]
        owner: str

    mfx = one_site.maniflex(auth=by_headers)
    mfx.register(Post, owner_field="owner")
    client = one_site.serve(mfx)
    calls.clear()
    assert client.request(*request_line.split(), json={"title": "a"}).is_success

    section = PAGE.split(f"## `{request_line}`")[1].split("\n## ")[0]
    described = re.findall(r"^\| `([\w/.]+)` \| `(\w+)` \|", section, re.MULTILINE)
    assert len(described) > 5
    remaining = iter(calls)
    assert [step for step in described if step not in remaining] == []
