"""Routes in the style of the SQLModel tutorial: `def`, a session dependency and response models."""

from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException
from pydantic import BaseModel
from sqlalchemy.orm import selectinload
from sqlmodel import Session, func, select

from benchmarks.contenders.shared import current_org, sync_sessions
from benchmarks.models import Hero, HeroBase, HeroPublic, HeroUpdate, HeroWithTeam

SessionDep = Annotated[Session, Depends(sync_sessions())]
app = FastAPI()


class Page(BaseModel):
    data: list[HeroPublic]
    total: int


class PageWithTeams(BaseModel):
    data: list[HeroWithTeam]
    total: int


def found(hero):
    if hero is None:
        raise HTTPException(404)
    return hero


def page(session, age, offset, limit, *options):
    rows = select(Hero).where(Hero.age == age).order_by(Hero.id).offset(offset).limit(limit).options(*options)
    total = select(func.count()).select_from(Hero).where(Hero.age == age)
    return {"data": session.exec(rows).all(), "total": session.exec(total).one()}


@app.get("/heroes/{hero_id}", response_model=HeroPublic)
def read_hero(hero_id: int, session: SessionDep):
    return found(session.get(Hero, hero_id))


@app.get("/heroes", response_model=Page)
def read_heroes(age: int, session: SessionDep, offset: int = 0, limit: int = 20):
    return page(session, age, offset, limit)


@app.get("/heroes-with-teams", response_model=PageWithTeams)
def read_heroes_with_teams(age: int, session: SessionDep, offset: int = 0, limit: int = 20):
    # The tutorial loads lazily, a query for each row. A careful author would not.
    return page(session, age, offset, limit, selectinload(Hero.team))


@app.post("/heroes", response_model=HeroPublic)
def create_hero(hero: HeroBase, session: SessionDep):
    row = Hero.model_validate(hero)
    session.add(row)
    session.commit()
    session.refresh(row)
    return row


@app.patch("/heroes/{hero_id}", response_model=HeroPublic)
def update_hero(hero_id: int, hero: HeroUpdate, session: SessionDep):
    row = found(session.get(Hero, hero_id))
    row.sqlmodel_update(hero.model_dump(exclude_unset=True))
    session.add(row)
    session.commit()
    session.refresh(row)
    return row


@app.get("/secure/heroes/{hero_id}", response_model=HeroPublic)
def read_own_hero(hero_id: int, org: Annotated[str, Depends(current_org)], session: SessionDep):
    return found(session.exec(select(Hero).where(Hero.id == hero_id, Hero.org == org)).first())
