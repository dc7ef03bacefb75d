"""Converts the `data` of a ResolveSpec write to the body that the model's own route takes."""

from collections.abc import Iterator
from typing import Any

from fastapi_maniflex.errors import hint, quoted
from fastapi_maniflex.features.nested.items import is_many_to_one
from fastapi_maniflex.model.declarative import relationship_names
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Relation
from fastapi_maniflex.pipeline.row_operations import value_in_item
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.resolvespec.request import bad_request

# The values that a row's `_request` key may have in each operation.
_REQUESTS = {"create": ("insert", "create"), "update": ("update",), "delete": ("delete",)}


def as_body(model: ModelSpec, row: Any, operation: str) -> Any:
    """Convert one row of `data` to a request body. Raise 400 if its `_request` contradicts the operation."""
    if not isinstance(row, dict):
        return row
    if row.get("_request") not in (None, *_REQUESTS[operation]):
        raise bad_request(f"_request is {quoted(row['_request'])}, but the operation is {operation}")
    return _convert_parents(model, {key: value for key, value in row.items() if key != "_request"})


def _convert_parents(model: ModelSpec, row: Any) -> Any:
    """Rewrite the nested parents of a row in the format of `NestedWrites`.

    In ResolveSpec a parent needs no `_request` to be upserted, and a parent that has only its key just sets
    the foreign key.
    """
    if isinstance(row, list):
        return [_convert_parents(model, item) for item in row]
    if not isinstance(row, dict):
        return row
    body = dict(row)
    for name, value in row.items():
        if value is None or (relation := _relation(model, name)) is None:
            continue
        nested = body[name] = _convert_parents(relation.target, value)
        if _has_only_key(relation, nested):
            del body[name]
            for local, remote in _key_pairs(relation):
                body[local.input_names[0]] = value_in_item(nested, remote)
        elif is_many_to_one(relation) and isinstance(nested, dict):
            body[name] = {"_request": "upsert"} | nested
    return body


def _relation(model: ModelSpec, name: str) -> Relation | None:
    return model.public_relations.get(name) or model.relations.get(name)


def _key_pairs(relation: Relation) -> list[tuple[FieldSpec, FieldSpec]]:
    """Pair each field of a relation's foreign key with the parent's field that it refers to."""
    remote = relation.target.fields_on(relation.remote) if is_many_to_one(relation) else ()
    return list(zip(relation.local, remote, strict=False))


def _has_only_key(relation: Relation, parent: Any) -> bool:
    """Return whether a nested parent holds only the fields that the foreign key refers to."""
    pairs = _key_pairs(relation)
    if not (pairs and isinstance(parent, dict) and len(parent) == len(pairs)):
        return False
    return all(not parent.keys().isdisjoint(remote.input_names) for _, remote in pairs)


def _check_same_parent(relation: Relation, row: dict[str, Any], parent: dict[str, Any]) -> None:
    """Raise 400 if a row's foreign key and its nested parent name different rows.

    A client may send back a response with a new foreign key. It still holds the old parent, which would win.
    """
    for local, remote in _key_pairs(relation):
        foreign_key = value_in_item(row, local)
        parent_key = value_in_item(parent, remote)
        if None not in (foreign_key, parent_key) and str(foreign_key) != str(parent_key):
            raise bad_request(f"'{local.public_name}' and '{relation.public_name}' name different rows")


def reject_unknown_keys(catalog: Catalog, model: ModelSpec, data: Any) -> None:
    """Raise 400 for unknown columns, and for nested rows that the model does not accept.

    The model's route would silently drop them.
    """
    resource = catalog.resources[model.resource_id]
    # A hidden field gets the same answer as one that does not exist.
    hidden = {
        name
        for field in model.fields.values()
        if not (field.readable or field.writable)
        for name in (field.name, *field.input_names)
    }
    known = (resource.gate.known_keys - hidden) | resource.extensions.extra_keys
    # This includes relationships to models that are not registered.
    relations = {
        alias for name in relationship_names(model.cls) for alias in (name, model.alias_generator(name))
    }
    for row in _rows(data):
        for name, value in row.items():
            relation = _relation(model, name)
            is_relation = name in relations or relation is not None
            if name not in known and name != "_request":
                choices = [field.public_name for field in resource.gate.writable.values()]
                raise bad_request(f"{model.name} has no column {quoted(name)}; {hint(name, choices)}")
            if not is_relation or value is None:
                continue
            if relation is not None and isinstance(value, dict):
                _check_same_parent(relation, row, value)
                if _has_only_key(relation, value):
                    continue
            if relation is None or relation.name not in resource.extensions.nested():
                raise bad_request(
                    f"{model.name} takes no rows under {quoted(name)}; that needs NestedWrites()"
                )
            if is_many_to_one(relation) and not isinstance(value, dict):
                raise bad_request(f"{quoted(name)} should be an object")
            reject_unknown_keys(catalog, relation.target, value)


def _rows(data: Any) -> Iterator[dict[str, Any]]:
    items = data if isinstance(data, list) else [data]
    return (item for item in items if isinstance(item, dict))
