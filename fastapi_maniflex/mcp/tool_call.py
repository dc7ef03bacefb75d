"""Turns the arguments of a tool call into a subrequest to the tool's route."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError
from starlette.datastructures import QueryParams

from fastapi_maniflex.adapters.subrequest import Subrequest, key_path
from fastapi_maniflex.errors import hint, validation_failed
from fastapi_maniflex.mcp.arguments import PATH_PARAMETER, Argument, Signature
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.pipeline.http.form_data import SubrequestOptions
from fastapi_maniflex.query.values import as_text

_MAX_ECHO = 60


def build_subrequest(
    tool: Tool, signature: Signature, values: Mapping[str, Any], scope: Mapping[str, Any]
) -> Subrequest:
    """Build the subrequest for a tool call. Raise 422 for unknown, missing or malformed arguments.

    Only the shape of the arguments is checked here. The route validates their values.
    """
    arguments = signature.arguments
    # Over HTTP an unknown key is ignored, but here the client would think that it had been written.
    unknown = [name for name in values if name not in arguments][:10]
    problems = [(name[:_MAX_ECHO], f"There is no such argument; {hint(name, arguments)}") for name in unknown]
    parts: dict[str, list[tuple[str, Any]]] = {}
    for name, argument in arguments.items():
        if values.get(name) is None and argument.location in ("key", "path"):
            problems.append((name, "Field required"))
        elif name in values:
            try:
                parts.setdefault(argument.location, []).extend(_to_pairs(argument, values[name]))
            except ValidationError as error:
                problems += [(_error_path(name, problem), problem["msg"]) for problem in error.errors()]
            except ValueError as error:
                problems.append((name, str(error)))
    if problems:
        raise validation_failed(problems)

    address = tool.route_key.address
    path_values = dict(parts.get("path", ()))
    path = key_path(tool.registration, [text for _, text in parts["key"]]) if tool.key else ""
    path += PATH_PARAMETER.sub(lambda match: path_values[match[1]], address.suffix)
    fields = dict(parts.get("field", ())) or ({} if signature.needs_body else None)
    # The endpoint's own query string may hold the caller's credentials.
    outer_query = QueryParams(scope["query_string"]).multi_items()
    return Subrequest(
        scope=scope,
        target=tool.registration,
        route=tool.route,
        method=address.method,
        path=path,
        query=[*parts.get("query", ()), *outer_query],
        body=dict(parts.get("body", ())).get("body", fields),
        headers=dict(parts.get("header", ())),
        options=SubrequestOptions(is_also_sent_as_text=True),
    )


def _error_path(name: str, problem: Mapping[str, Any]) -> str:
    """Return the dotted path of a validation error within an argument, without list indexes."""
    return ".".join([name, *(part for part in problem["loc"] if isinstance(part, str))])


def _to_pairs(argument: Argument, value: Any) -> list[tuple[str, Any]]:
    """Convert an argument's value to the name and value pairs that go into the request."""
    if argument.location in ("field", "body"):
        return [(argument.name, value)]
    if value is None:
        return []
    if argument.to_query is not None:
        return list(argument.to_query(value))
    if argument.location == "header":
        if not (isinstance(value, str) and value.isascii() and value.isprintable()):
            raise ValueError("Input should be a string of printable ASCII")
        return [(argument.name.lower(), value)]
    takes_list = argument.location == "query" and argument.schema.get("type") in ("array", None)
    values = value if takes_list and isinstance(value, list) else [value]
    return [(argument.name, as_text(item)) for item in values]
