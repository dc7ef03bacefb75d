"""What FastAPI can do at most: psycopg's async pool, fixed SQL and finished bytes. PostgreSQL only."""

from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException, Response
from psycopg.rows import dict_row
from psycopg_pool import AsyncConnectionPool
from pydantic_core import to_json

from benchmarks.contenders.shared import URL, current_org
from benchmarks.models import HeroBase, HeroUpdate

pool = AsyncConnectionPool(URL, min_size=10, open=False, kwargs={"autocommit": True, "row_factory": dict_row})


@asynccontextmanager
async def lifespan(app):
    async with pool:
        yield


app = FastAPI(lifespan=lifespan)


async def fetch(statement, parameters):
    async with pool.connection() as connection:
        return await (await connection.execute(statement, parameters)).fetchall()


def one(rows):
    if not rows:
        raise HTTPException(404)
    return Response(to_json(rows[0]), media_type="application/json")


async def page(age):
    rows = await fetch(
        "SELECT *, (SELECT count(*) FROM hero WHERE age = %(age)s) AS total "
        "FROM hero WHERE age = %(age)s ORDER BY id LIMIT 20",
        {"age": age},
    )
    totals = [row.pop("total") for row in rows]
    return {"data": rows, "total": totals[0] if totals else 0}


@app.get("/heroes/{hero_id}")
async def read_hero(hero_id: int):
    return one(await fetch("SELECT * FROM hero WHERE id = %s", [hero_id]))


@app.get("/heroes")
async def read_heroes(age: int):
    return one([await page(age)])


@app.get("/heroes-with-teams")
async def read_heroes_with_teams(age: int):
    found = await page(age)
    keys = [row["team_id"] for row in found["data"]]
    teams = {team["id"]: team for team in await fetch("SELECT * FROM team WHERE id = ANY(%s)", [keys])}
    for row in found["data"]:
        row["team"] = teams.get(row["team_id"])
    return one([found])


@app.post("/heroes")
async def create_hero(hero: HeroBase):
    statement = (
        "INSERT INTO hero (org, name, secret_name, age, team_id) VALUES (%s, %s, %s, %s, %s) RETURNING *"
    )
    return one(await fetch(statement, [hero.org, hero.name, hero.secret_name, hero.age, hero.team_id]))


@app.patch("/heroes/{hero_id}")
async def update_hero(hero_id: int, hero: HeroUpdate):
    return one(await fetch("UPDATE hero SET name = %s WHERE id = %s RETURNING *", [hero.name, hero_id]))


@app.get("/secure/heroes/{hero_id}")
async def read_own_hero(hero_id: int, org: Annotated[str, Depends(current_org)]):
    return one(await fetch("SELECT * FROM hero WHERE id = %s AND org = %s", [hero_id, org]))
