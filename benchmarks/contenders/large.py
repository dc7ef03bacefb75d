"""This library with cursors and search, for a large table."""

from fastapi import FastAPI
from sqlalchemy import Index

from benchmarks.contenders.shared import URL
from benchmarks.models import Hero
from fastapi_maniflex import Filterable, Maniflex, Searchable

Index("by_name", Hero.name, Hero.id)

mfx = Maniflex(URL, auto_migrate=True)
mfx.register(Hero, cursor_field="name", fields={"name": [Searchable, Filterable]})

app = FastAPI()
app.include_router(mfx.router)
