"""The SQLModel tutorial's tables, with a tenant column. Every contender serves these classes."""

from sqlmodel import Field, Relationship, SQLModel

SECRET = "a secret for benchmarks on loopback"


class TeamBase(SQLModel):
    name: str
    headquarters: str


class Team(TeamBase, table=True):
    id: int | None = Field(default=None, primary_key=True)


class HeroBase(SQLModel):
    org: str
    name: str
    secret_name: str
    age: int | None = Field(default=None, index=True)
    team_id: int | None = Field(default=None, foreign_key="team.id")


class Hero(HeroBase, table=True):
    id: int | None = Field(default=None, primary_key=True)
    team: Team | None = Relationship()


class TeamPublic(TeamBase):
    id: int


class HeroPublic(HeroBase):
    id: int


class HeroWithTeam(HeroPublic):
    team: TeamPublic | None = None


class HeroUpdate(SQLModel):
    name: str | None = None
    secret_name: str | None = None
    age: int | None = None
    team_id: int | None = None
