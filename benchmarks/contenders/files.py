"""This library with uploads, export and import."""

import os
from typing import Annotated

from fastapi import FastAPI

from benchmarks.contenders.shared import URL
from benchmarks.models import Hero, Team
from fastapi_maniflex import Export, Import, Maniflex, Model, Upload
from fastapi_maniflex.storage import LocalStorage


class Video(Model, table=True):
    file: Annotated[str, Upload(max_size="2GB")]


mfx = Maniflex(URL, auto_migrate=True, storage=LocalStorage(os.environ["FOLDER"]))
mfx.register(Video)
mfx.register(Team)
mfx.register(Hero).use(Export(max_rows=1_000_000), Import())

app = FastAPI()
app.include_router(mfx.router)
