"""Keeps PostgreSQL's sequences ahead of the keys that a seed chooses."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from fastapi_maniflex.db.write.sequences import advance_sequence, highest_key
from fastapi_maniflex.pipeline.state.operation_context import OperationContext


@asynccontextmanager
async def advancing_sequences(ctx: OperationContext) -> AsyncIterator[None]:
    """Run the block, then advance the sequences of the models that it wrote past their highest keys."""
    model = ctx.resource.model
    before = await ctx.unit.run(partial(highest_key, model), "write")
    yield
    for resource in ctx.catalog.resources.values():
        # Skip other models whose keys clients choose: a client's key could exhaust the sequence, and
        # `free_key` steps over those keys anyway.
        if resource.model is model or (
            resource.model in ctx.shared.written_models and not resource.model.key[0].writable
        ):
            unit = ctx.shared.unit(resource)
            highest = await unit.run(partial(highest_key, resource.model), "write")
            predates_seed = resource.model is model and model.key[0].writable and highest == before
            if highest is not None and not predates_seed:
                await unit.run(partial(advance_sequence, resource.model, highest), "write")
