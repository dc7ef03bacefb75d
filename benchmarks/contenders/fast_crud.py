"""FastCRUD's `crud_router` on an async session, as its quickstart has it."""

from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException
from fastcrud import FastCRUD, FilterConfig, crud_router
from sqlalchemy.ext.asyncio import AsyncSession

from benchmarks.contenders.shared import async_sessions, current_org
from benchmarks.models import Hero, HeroBase, HeroPublic, HeroUpdate

get_session = async_sessions()
common = {
    "session": get_session,
    "model": Hero,
    "create_schema": HeroBase,
    "update_schema": HeroUpdate,
    "filter_config": FilterConfig(age=None),
}
app = FastAPI()
app.include_router(crud_router(**common, path="/heroes", select_schema=HeroPublic))
app.include_router(
    crud_router(
        **common, path="/heroes-with-teams", include_relationships=["team"], included_methods=["read_multi"]
    )
)
heroes = FastCRUD(Hero)


# Its generated read route takes no filter from a dependency.
@app.get("/secure/heroes/{hero_id}")
async def read_own_hero(
    hero_id: int,
    org: Annotated[str, Depends(current_org)],
    session: Annotated[AsyncSession, Depends(get_session)],
):
    hero = await heroes.get(session, id=hero_id, org=org)
    if hero is None:
        raise HTTPException(404)
    return hero
