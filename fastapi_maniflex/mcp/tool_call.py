"""Turns a tool's arguments into a request to its route."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError
from starlette.datastructures import QueryParams

from fastapi_maniflex.adapters.subrequest import Subrequest, key_path
from fastapi_maniflex.errors import hint, validation_failed
from fastapi_maniflex.mcp.arguments import PATH_PARAMETER, Argument, Signature
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.query.values import as_text

_MAX_ECHO = 60


def request_for(
    tool: Tool, signature: Signature, given: Mapping[str, Any], scope: Mapping[str, Any]
) -> Subrequest:
    """Only the shape of the arguments is checked here. What they say is the route's to judge."""
    arguments = signature.arguments
    # Over HTTP a key that names no field is ignored, but an agent would think that it had been written.
    problems = [
        (name[:_MAX_ECHO], f"There is no such argument; {hint(name, arguments)}")
        for name in [name for name in given if name not in arguments][:10]
    ]
    parts: dict[str, list[tuple[str, Any]]] = {}
    for name, argument in arguments.items():
        if given.get(name) is None and argument.place in ("key", "path"):
            problems.append((name, "Field required"))
        elif name in given:
            try:
                parts.setdefault(argument.place, []).extend(_spelt(argument, given[name]))
            except ValidationError as error:
                problems += [
                    (".".join(map(str, (name, *_named(each)))), each["msg"]) for each in error.errors()
                ]
            except ValueError as error:
                problems.append((name, str(error)))
    if problems:
        raise validation_failed(problems)

    address, in_path = tool.served.address, dict(parts.get("path", ()))
    path = key_path(tool.registration, [text for _, text in parts["key"]]) if tool.key else ""
    path += PATH_PARAMETER.sub(lambda found: in_path[found[1]], address.suffix)
    fields = dict(parts.get("field", ())) or ({} if signature.needs_body else None)
    # The endpoint's own query string may hold the caller's credentials.
    outer = QueryParams(scope["query_string"]).multi_items()
    return Subrequest(
        scope=scope,
        target=tool.registration,
        route=tool.route,
        method=address.method,
        path=path,
        query=[*parts.get("query", ()), *outer],
        body=dict(parts.get("body", ())).get("body", fields),
        headers=dict(parts.get("header", ())),
    )


def _named(problem: Mapping[str, Any]) -> Iterator[str]:
    return (each for each in problem["loc"] if isinstance(each, str))


def _spelt(argument: Argument, value: Any) -> list[tuple[str, Any]]:
    if argument.place in ("field", "body"):
        return [(argument.name, value)]
    if value is None:
        return []
    if argument.alias_generator is not None:
        return list(argument.alias_generator(value))
    if argument.place == "header":
        if not (isinstance(value, str) and value.isascii() and value.isprintable()):
            raise ValueError("Input should be a string of printable ASCII")
        return [(argument.name.lower(), value)]
    takes_list = argument.place == "query" and argument.schema.get("type") in ("array", None)
    values = value if takes_list and isinstance(value, list) else [value]
    return [(argument.name, as_text(each)) for each in values]
