import sqlite3
from contextlib import closing
from pathlib import Path

from sqlmodel import Field

from fastapi_maniflex import Maniflex, Seed
from tests.harness import column, new_base


class Genre(new_base(), table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str


async def poetry(ctx):
    await ctx.repo(Genre).create({"name": "Poetry"})


def test_a_ledger_of_format_1_is_heeded_and_can_be_continued(one_site):
    with closing(sqlite3.connect(one_site.engine.url.database)) as database:
        database.executescript(Path(__file__).with_name("seeds-1.sql").read_text(encoding="utf-8"))
    mfx = Maniflex(one_site.url)
    mfx.register(Genre).use(Seed("gone.csv"), Seed("gone.json", name="extras"), Seed(poetry, name="new"))
    assert column(one_site.serve(mfx).get("/genres"), "name") == ["Crime", "Noir", "Poetry"]
    assert one_site.count("maniflex_seeds") == 3
