"""Keeps PostgreSQL's sequences ahead of the keys that a seed chooses."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from fastapi_maniflex.db.write.sequences import advance_sequence, highest_key
from fastapi_maniflex.pipeline.state.operation_context import OperationContext


@asynccontextmanager
async def moving_sequences(ctx: OperationContext) -> AsyncIterator[None]:
    shared, model = ctx.shared, ctx.resource.model
    before = await ctx.unit.run(partial(highest_key, model), "write")
    yield
    for resource in shared.catalog.resources.values():
        # Where clients choose keys, one of theirs could use the sequence up, and `free_key` steps over them.
        if resource.model is model or (
            resource.model in shared.written_models and not resource.model.key[0].writable
        ):
            unit = shared.unit(resource)
            highest = await unit.run(partial(highest_key, resource.model), "write")
            is_older = resource.model is model and model.key[0].writable and highest == before
            if highest is not None and not is_older:
                await unit.run(partial(advance_sequence, resource.model, highest), "write")
