"""Turns a request's `data` into the body that the model's own route takes."""

from collections.abc import Iterator
from typing import Any

from fastapi_maniflex.errors import hint, quoted
from fastapi_maniflex.features.nested.items import is_to_parent
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.pipeline.catalog import Catalog
from fastapi_maniflex.resolvespec.request import bad_request

_REQUESTS = {"create": ("insert", "create"), "update": ("update",), "delete": ("delete",)}


def as_body(model: ModelSpec, row: Any, operation: str) -> Any:
    if not isinstance(row, dict):
        return row
    if row.get("_request") not in (None, *_REQUESTS[operation]):
        raise bad_request(f"_request is {quoted(row['_request'])}, but the operation is {operation}")
    return _with_parents(model, {key: value for key, value in row.items() if key != "_request"})


def _with_parents(model: ModelSpec, row: Any) -> Any:
    """Here a parent needs no `_request` to be written, and its key alone chooses it."""
    if isinstance(row, list):
        return [_with_parents(model, each) for each in row]
    if not isinstance(row, dict):
        return row
    body = dict(row)
    for name, relation in model.public_relations.items():
        if row.get(name) is None:
            continue
        given = body[name] = _with_parents(relation.target, row[name])
        if is_to_parent(relation) and isinstance(given, dict):
            keys = [field.public_name for field in relation.target.fields_on(relation.remote)]
            if keys and given.keys() == set(keys):
                del body[name]
                body |= {
                    own.input_names[0]: given[key] for own, key in zip(relation.local, keys, strict=True)
                }
            else:
                body[name] = {"_request": "upsert"} | given
    return body


def refuse_unknown(catalog: Catalog, model: ModelSpec, given: Any) -> None:
    """The route would drop these without a word."""
    entry = catalog.entries[model.cls]
    # A hidden field gets the same answer as one that does not exist.
    hidden = {
        name
        for field in model.fields.values()
        if not (field.readable or field.writable)
        for name in (field.name, *field.input_names)
    }
    known = entry.gate.known - hidden
    for row in _rows(given):
        for name, value in row.items():
            relation = model.public_relations.get(name) or model.relations.get(name)
            is_relation = name in model.cls.__sqlmodel_relationships__ or relation is not None
            if name not in known and name != "_request":
                choices = [field.public_name for field in entry.gate.writable.values()]
                raise bad_request(f"{model.name} has no column {quoted(name)}; {hint(name, choices)}")
            if not is_relation or value is None:
                continue
            if relation is None or relation.name not in entry.additions.nested():
                raise bad_request(
                    f"{model.name} takes no rows under {quoted(name)}; that needs NestedWrites()"
                )
            if is_to_parent(relation) and not isinstance(value, dict):
                raise bad_request(f"{quoted(name)} should be an object")
            refuse_unknown(catalog, relation.target, value)


def _rows(given: Any) -> Iterator[dict[str, Any]]:
    return (each for each in (given if isinstance(given, list) else [given]) if isinstance(each, dict))
