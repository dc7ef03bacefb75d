"""Turns a request's `data` into the body that the model's own route takes."""

from collections.abc import Iterator
from typing import Any

from fastapi_maniflex.errors import hint, quoted
from fastapi_maniflex.features.nested.items import is_to_parent
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Relation
from fastapi_maniflex.pipeline.row_operations import value_in_item
from fastapi_maniflex.pipeline.state.catalog import Catalog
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
    for name, value in row.items():
        if value is None or (relation := _relation(model, name)) is None:
            continue
        given = body[name] = _with_parents(relation.target, value)
        if _is_key_alone(relation, given):
            del body[name]
            body |= {own.input_names[0]: value_in_item(given, far) for own, far in _joined(relation)}
        elif is_to_parent(relation) and isinstance(given, dict):
            body[name] = {"_request": "upsert"} | given
    return body


def _relation(model: ModelSpec, name: str) -> Relation | None:
    return model.public_relations.get(name) or model.relations.get(name)


def _joined(relation: Relation) -> list[tuple[FieldSpec, FieldSpec]]:
    """Each field of a foreign key, with the parent's field that it names."""
    far = relation.target.fields_on(relation.remote) if is_to_parent(relation) else ()
    return list(zip(relation.local, far, strict=False))


def _is_key_alone(relation: Relation, given: Any) -> bool:
    pairs = _joined(relation)
    if not (pairs and isinstance(given, dict) and len(given) == len(pairs)):
        return False
    return all(not given.keys().isdisjoint(far.input_names) for _, far in pairs)


def _refuse_two_parents(relation: Relation, row: dict[str, Any], parent: dict[str, Any]) -> None:
    """A reply that is sent back with a new foreign key still holds the old parent, which would win."""
    for own, far in _joined(relation):
        ours, theirs = value_in_item(row, own), value_in_item(parent, far)
        if None not in (ours, theirs) and str(ours) != str(theirs):
            raise bad_request(f"'{own.public_name}' and '{relation.public_name}' name different rows")


def refuse_unknown(catalog: Catalog, model: ModelSpec, given: Any) -> None:
    """The route would drop these without a word."""
    resource = catalog.resources[model.cls]
    # A hidden field gets the same answer as one that does not exist.
    hidden = {
        name
        for field in model.fields.values()
        if not (field.readable or field.writable)
        for name in (field.name, *field.input_names)
    }
    known = (resource.gate.known_keys - hidden) | resource.extensions.extra_keys
    # Also those to a model that is not registered.
    relations = {
        spelt
        for name in model.cls.__sqlmodel_relationships__
        for spelt in (name, model.alias_generator(name))
    }
    for row in _rows(given):
        for name, value in row.items():
            relation = _relation(model, name)
            is_relation = name in relations or relation is not None
            if name not in known and name != "_request":
                choices = [field.public_name for field in resource.gate.writable.values()]
                raise bad_request(f"{model.name} has no column {quoted(name)}; {hint(name, choices)}")
            if not is_relation or value is None:
                continue
            if relation is not None and isinstance(value, dict):
                _refuse_two_parents(relation, row, value)
                if _is_key_alone(relation, value):
                    continue
            if relation is None or relation.name not in resource.extensions.nested():
                raise bad_request(
                    f"{model.name} takes no rows under {quoted(name)}; that needs NestedWrites()"
                )
            if is_to_parent(relation) and not isinstance(value, dict):
                raise bad_request(f"{quoted(name)} should be an object")
            refuse_unknown(catalog, relation.target, value)


def _rows(given: Any) -> Iterator[dict[str, Any]]:
    return (each for each in (given if isinstance(given, list) else [given]) if isinstance(each, dict))
