"""Resolves a client's dotted names against a model."""

from typing import Literal

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.spec import ModelSpec, Relation
from fastapi_maniflex.query.query import FieldPath


def resolve_relations(model: ModelSpec, names: list[str], limits: Limits) -> tuple[Relation, ...]:
    if len(names) > limits.relation_depth:
        path = quoted(".".join(names))
        raise invalid_query(f"{path} goes through more than {limits.relation_depth} relations")
    relations = []
    for name in names:
        if name not in model.relations:
            raise invalid_query(f"{model.name} has no relation {quoted(name)}; {hint(name, model.relations)}")
        relations.append(model.relations[name])
        model = relations[-1].target
    return tuple(relations)


def resolve_field(
    model: ModelSpec, dotted: str, ability: Literal["filterable", "sortable"], limits: Limits
) -> FieldPath:
    *steps, name = [dotted] if dotted in model.public_fields else dotted.split(".")
    relations = resolve_relations(model, steps, limits)
    if relations:
        model = relations[-1].target
    field = model.public_fields.get(name)
    if field is None or not getattr(field, ability):
        # The same words whether the field is hidden or absent.
        choices = [name for name, field in model.public_fields.items() if getattr(field, ability)]
        raise invalid_query(f"{model.name} has no {ability} field {quoted(name)}; {hint(name, choices)}")
    return FieldPath(relations, field)
