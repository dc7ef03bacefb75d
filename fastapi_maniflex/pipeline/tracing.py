"""Logs each stage of a request as it runs, for `Settings(trace=True)`."""

import inspect
import time
import traceback
from collections.abc import Awaitable
from functools import partial
from typing import Any

from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.hooks import Stage


def traced(stage: Stage) -> Stage:
    return partial(_run, stage, _name(stage))


def _run(stage: Stage, name: str, ctx: Context) -> Any:
    outcome = stage(ctx)
    if inspect.isawaitable(outcome):
        return _timed(outcome, name, ctx)
    ctx.logger.debug(
        "%s %s: %s wraps what follows", ctx.model.__name__, ctx.operation, name, extra={"stage": name}
    )
    return outcome


async def _timed(work: Awaitable[Any], name: str, ctx: Context) -> None:
    started, ending = time.perf_counter(), "ran"
    try:
        await work
    except Exception as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        kind = error.code if isinstance(error, ApiError) else type(error).__name__
        ending = f"raised {kind} at {origin.filename}:{origin.lineno}"
        raise
    finally:
        spent = (time.perf_counter() - started) * 1000
        subject = (ctx.model.__name__, ctx.operation, name)
        ctx.logger.debug(
            "%s %s: %s %s in %.2f ms", *subject, ending, spent, extra={"stage": name, "ms": spent}
        )


def _name(stage: Any) -> str:
    while isinstance(stage, partial):
        # A sync hook is the first argument of what runs it in a thread.
        stage = stage.args[0] if stage.args and callable(stage.args[0]) else stage.func
    return getattr(stage, "__name__", type(stage).__name__)
