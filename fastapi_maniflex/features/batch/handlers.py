"""What the three batch routes do."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from fastapi_maniflex.db.bulk import Bulk
from fastapi_maniflex.db.executor import Executor
from fastapi_maniflex.db.writes import Writer
from fastapi_maniflex.errors import validation_failed
from fastapi_maniflex.features.batch.shortcut import in_bulk
from fastapi_maniflex.features.batch.upserts import Fields, upsert_key, values_of
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.pipeline.body import read_json
from fastapi_maniflex.pipeline.call import Part
from fastapi_maniflex.pipeline.checkpoints import admit
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.parts import key_of, run_part, shown_by
from fastapi_maniflex.pipeline.reach import enter, require_offered, visibility_of
from fastapi_maniflex.pipeline.steps import names_for, reply
from fastapi_maniflex.pipeline.vocabulary import Operation
from fastapi_maniflex.query.parse import parse_query
from fastapi_maniflex.routing.envelope import located


async def create_many(ctx: Context) -> None:
    items = await _read(ctx, "items")
    parts = [Part(entry=ctx._entry, operation=Operation.CREATE, item=item, query=ctx.query) for item in items]
    if "upsert" in ctx.request.query_params:
        await _upsert(ctx, parts, upsert_key(ctx, ctx.request.query_params["upsert"]))
        reply(ctx, ctx.result, ctx.meta)
    else:
        await _write(ctx, "items", parts)


async def update_many(ctx: Context) -> None:
    await _change(ctx, "items", Operation.UPDATE)


async def delete_many(ctx: Context) -> None:
    await _change(ctx, "ids", Operation.DELETE)


async def _read(ctx: Context, name: str) -> list[Any]:
    limits = ctx._entry.limits
    ctx.query = parse_query(names_for(ctx), ctx.request.query_params.multi_items(), listing=False)
    await admit(ctx)
    body = await read_json(ctx.request, limits)
    if not isinstance(body, dict) or not isinstance(body.get(name), list):
        raise validation_failed([(name, f'The body should be an object with a list under "{name}"')])
    if unknown := body.keys() - {name}:
        raise validation_failed((key[:60], f'A batch has only the key "{name}"') for key in sorted(unknown))
    if len(body[name]) > limits.batch_rows:
        raise validation_failed([(name, f"A batch may have at most {limits.batch_rows} rows")])
    for index, item in enumerate(body[name] if name == "items" else ()):
        if not isinstance(item, dict):
            with located(f"{name}.{index}", index):
                raise validation_failed([("", "Each item should be a JSON object")])
    return list(body[name])


async def _change(ctx: Context, name: str, operation: Operation) -> None:
    entry, parts = ctx._entry, []
    for index, given in enumerate(await _read(ctx, name)):
        with located(f"{name}.{index}", index):
            part = Part(entry=entry, operation=operation, key=key_of(given, entry.model))
        if operation is Operation.UPDATE:
            part.item, part.query = _without_key(ctx, given), ctx.query
        parts.append(part)
    await _write(ctx, name, parts)


def _without_key(ctx: Context, item: Mapping[str, Any]) -> dict[str, Any]:
    names = {name for field in ctx._entry.model.key for name in field.input_names}
    return {name: value for name, value in item.items() if name not in names}


async def _write(
    ctx: Context,
    name: str,
    parts: Sequence[Part],
    *,
    prepare: Callable[[Part], Awaitable[None]] | None = None,
) -> None:
    ctx.result = await in_bulk(ctx, parts)
    if ctx.result is not None:
        return
    for operation in {part.operation for part in parts if part.key}:
        # All at once and in order, so that two batches cannot each wait for the other.
        await _lock(ctx, operation, ctx._entry.model.key, [part.key for part in parts if part.key])
    ctx.result = []
    for index, part in enumerate(parts):
        with located(f"{name}.{index}", index):
            if prepare is not None:
                await prepare(part)
            own = await run_part(ctx, part)
        ctx.result.append(shown_by(own))
        if "truncated" in own.meta:
            ctx.meta["truncated"] = sorted({*ctx.meta.get("truncated", ()), *own.meta["truncated"]})


async def _upsert(ctx: Context, parts: Sequence[Part], key: Fields) -> None:
    entry, model = ctx._entry, ctx._entry.model
    require_offered(entry, Operation.UPDATE, "an upsert")
    await enter(ctx, entry, Operation.UPDATE)
    stamps, values = (await visibility_of(ctx, entry, Operation.CREATE)).stamps(model), {}
    for index, part in enumerate(parts):
        with located(f"items.{index}", index):
            values[part] = values_of(ctx, key, part.item, stamps)
    # A row that does not exist cannot be locked, so upserts of one table take turns.
    await ctx._unit.run(
        lambda db: db.dialect.take_turn(db.connection, f"upsert {model.mapper.local_table}"), "write"
    )

    async def match(chosen: Sequence[Part]) -> None:
        found = await _lock(ctx, Operation.UPDATE, key, [values[part] for part in chosen])
        for part in chosen:
            if (row := found.get(values[part])) is not None:
                part.operation, part.key = Operation.UPDATE, tuple(row[field.name] for field in model.key)

    await match(parts)
    first = {value: part for part, value in reversed(values.items())}

    async def match_repeated(part: Part) -> None:
        """An earlier item of this batch may have made the row."""
        if part.key is None and first[values[part]] is not part:
            await match([part])

    await _write(ctx, "items", parts, prepare=match_repeated)


async def _lock(
    ctx: Context, operation: Operation, fields: Fields, wanted: Sequence[Key]
) -> Mapping[Key, Any]:
    visibility = await visibility_of(ctx, ctx._entry, operation)

    def lock(db: Executor) -> Mapping[Key, Any]:
        return Bulk(Writer(db, visibility, ctx._entry.gate)).lock(
            fields, wanted, deleting=operation is Operation.DELETE
        )

    return await ctx._unit.run(lock, "write")
