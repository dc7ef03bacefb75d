"""Declares an action: a route of the app's own that runs inside the pipeline."""

import inspect
import re
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import or_
from types import NoneType, UnionType
from typing import Any, TypedDict, Union, get_args, get_origin, get_type_hints

from fastapi import params
from pydantic import BaseModel, PydanticUserError, TypeAdapter, create_model
from starlette.responses import Response

from fastapi_maniflex.access.permissions import Predicate, Rule, as_rule
from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.write.writer import LockedRow
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.model.declarative import is_plain_class
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.types.annotations import is_subclass, parts_of
from fastapi_maniflex.operations import CRUD, Operation, RoutePath
from fastapi_maniflex.pipeline.http.action_results import render_action_result
from fastapi_maniflex.pipeline.state.extensions import Action, FeatureStage, StagePosition
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import visibility_for_db
from fastapi_maniflex.pipeline.writes.row_write import lock_row
from fastapi_maniflex.query.query import Selection
from fastapi_maniflex.routing.dependencies import F, injected_parameters
from fastapi_maniflex.routing.openapi.schemas import lazy_schema
from fastapi_maniflex.routing.registration import Registration

_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
_PATH = re.compile(r"(/([\w.~:-]|\{\w+(:\w+)?\})+)*")


class ActionOptions(TypedDict, total=False):
    """The keyword arguments of the `action` decorator."""

    method: str
    access: Rule | Predicate
    governed_by: Operation | str
    hooks: Sequence[Callable[..., Any]]
    status_code: int
    name: str
    # The rest go to FastAPI's route.
    dependencies: Sequence[params.Depends]
    summary: str
    description: str
    tags: list[str]
    deprecated: bool
    operation_id: str
    include_in_schema: bool


_OWN_OPTIONS = ("method", "access", "governed_by", "hooks", "status_code", "name")


def action_decorator(
    registration: Registration, path: str, options: ActionOptions, feature: str | None = None
) -> Callable[[F], F]:
    """Return a decorator that adds its function to a registration as an action."""
    if not isinstance(path, str):
        raise TypeError('Give the action its path, as in @resource.action("/{id}/cancel")')

    def decorate(handler: F) -> F:
        name = options.get("name") or getattr(handler, "__name__", "action")
        registration.host.declare(f"The action {name}")
        try:
            registration.add_route(_build_action(registration, name, path, handler, options), feature)
        except ConfigurationError as error:
            registration.problems.append(f"{registration.name}: the action {name}: {error}")
        if _FIND_ROW not in registration.extensions.stages:
            registration.extensions.stages.append(_FIND_ROW)
        registration.invalidate()
        registration.host.router.invalidate()
        return handler

    return decorate


def _build_action(
    registration: Registration, name: str, path: str, handler: Callable[..., Any], options: ActionOptions
) -> Action:
    """Check an action's options and handler, and return its description."""
    for key in options.keys() - ActionOptions.__annotations__.keys():
        raise ConfigurationError(f"there is no option {key}; {hint(key, ActionOptions.__annotations__)}")
    if inspect.isgeneratorfunction(handler) or inspect.isasyncgenfunction(handler):
        raise ConfigurationError("a handler cannot yield. Put that part in hooks=")
    for function in (handler, *options.get("hooks", ())):
        injected_parameters(function)
    address = _parse_path(registration, options.get("method", "POST").upper(), path)
    governed_by = str(options.get("governed_by") or _default_operation(address)).lower()
    if governed_by not in CRUD:
        raise ConfigurationError(f"governed_by= has no operation {governed_by!r}; {hint(governed_by, CRUD)}")
    try:
        declared = get_type_hints(handler, include_extras=True).get("return", Any)
        annotation = (
            Any if any(is_subclass(part, (Response, Row)) for part in parts_of(declared)) else declared
        )
        # Pydantic knows no plain SQLAlchemy class. Rows are found by their own type, whatever is declared.
        adapter: TypeAdapter[Any] = TypeAdapter(
            Any if any(map(is_plain_class, parts_of(annotation))) else annotation
        )
    except (NameError, PydanticUserError) as error:
        raise ConfigurationError(f"its annotations cannot be used: {str(error).splitlines()[0]}") from None
    status = options.get("status_code", 204 if declared is NoneType else 200)
    title = f"{registration.name}{name.title().replace('_', '')}Envelope"
    described = {
        "name": name,
        "summary": name.replace("_", " ").capitalize(),
        "description": inspect.getdoc(handler),
    }
    response_model = None
    if status != 204 and not is_subclass(declared, Response):
        response_model = lazy_schema(title, partial(_envelope_model, registration, title, annotation))
    return Action(
        name=name,
        address=address,
        governed_by=Operation(governed_by),
        handler=handler,
        rule=as_rule(options["access"]) if "access" in options else None,
        hooks=tuple(options.get("hooks", ())),
        status_code=status,
        render=partial(render_action_result, adapter),
        options=described | {key: value for key, value in options.items() if key not in _OWN_OPTIONS},
        response_model=response_model,
    )


def _parse_path(registration: Registration, method: str, path: str) -> RoutePath:
    """Parse an action's method and path, and note whether the path begins with the row's key."""
    if method not in _METHODS:
        raise ConfigurationError(f"there is no method {method!r}; {hint(method, _METHODS)}")
    if not _PATH.fullmatch(path) or not (registration.path or path):
        raise ConfigurationError(f"the path {path!r} is not usable. Write one like '/report'")
    key = registration.key_path if registration.path else ""
    if key and (path + "/").startswith(key + "/"):
        return RoutePath(method, True, path.removeprefix(key))
    if key and path.startswith("/{"):
        # It would look like a row's action, and have no row's scope.
        raise ConfigurationError(f"its path begins with a parameter that is not the key. Begin it with {key}")
    return RoutePath(method, False, path)


def _default_operation(address: RoutePath) -> Operation:
    """Return the operation whose rules govern an action that does not name one."""
    if address.method == "GET":
        return Operation.READ if address.has_key else Operation.LIST
    if address.method == "DELETE":
        return Operation.DELETE
    return Operation.CREATE if address.method == "POST" and not address.has_key else Operation.UPDATE


def _envelope_model(registration: Registration, title: str, annotation: Any) -> type[BaseModel]:
    """Build the OpenAPI model of an action's response, with each table class as its response schema."""
    host = registration.host

    def as_response(part: Any) -> Any:
        if isinstance(part, type) and part in host.catalog().resources:
            return (registration.schemas if part is registration.cls else host.schemas_of(part)).record
        origin = get_origin(part)
        arguments = [*map(as_response, get_args(part))]
        if origin in (Union, UnionType):
            return reduce(or_, arguments)
        return origin[*arguments] if origin in (list, dict, Sequence) and arguments else part

    return create_model(title, data=(as_response(annotation), ...))


async def find_action_row(ctx: OperationContext) -> None:
    """Find the row in an action's path within the caller's scope, and lock it if the action writes."""
    if ctx.unit.is_writing and ctx.resource.model.view is None:
        await lock_row(ctx)
        return
    visibility = await visibility_for_db(ctx)
    selection = Selection(ctx.resource.model)
    page = await ctx.unit.run(
        lambda db: Reader(db, visibility, ctx.resource.limits, is_for_response=False).row(
            selection, ctx.row_key()
        )
    )
    ctx.locked_row = LockedRow(page.rows[0])


_FIND_ROW = FeatureStage(
    StagePosition.FIND_ROW, find_action_row, lambda _, action: action is not None and action.address.has_key
)
