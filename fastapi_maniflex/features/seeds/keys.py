"""Keeps PostgreSQL's sequences ahead of the keys that a seed chooses."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from fastapi_maniflex.db.write.sequences import highest_key, move_past
from fastapi_maniflex.pipeline.context import Context


@asynccontextmanager
async def moving_sequences(ctx: Context) -> AsyncIterator[None]:
    call, model = ctx._call, ctx._entry.model
    before = await ctx._unit.run(partial(highest_key, model), "write")
    yield
    for entry in call.catalog.entries.values():
        # Where clients choose keys, one of theirs could use the sequence up, and `free_key` steps over them.
        if entry.model is model or (entry.model in call.written and not entry.model.key[0].writable):
            unit = call.unit(entry)
            highest = await unit.run(partial(highest_key, entry.model), "write")
            is_older = entry.model is model and model.key[0].writable and highest == before
            if highest is not None and not is_older:
                await unit.run(partial(move_past, entry.model, highest), "write")
