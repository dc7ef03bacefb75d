"""Matches the app's response classes to a model, and limits the model's output to its `read` class."""

from typing import Any, get_args, get_origin

from pydantic import BaseModel

from fastapi_maniflex._compat.pydantic import decorators_of
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.model.attributes import add_sql_attribute, is_column_property
from fastapi_maniflex.model.declarative import relationship_names
from fastapi_maniflex.model.spec import ModelSpec, Relation, ResponseSchema
from fastapi_maniflex.model.types.annotations import bare_type, is_subclass
from fastapi_maniflex.model.types.app_classes import input_keys, output_keys
from fastapi_maniflex.model.types.forward_references import complete_class
from fastapi_maniflex.model.types.members import has_serializer


def match_schema(model: ModelSpec, cls: type[BaseModel], outer: tuple[type, ...] = ()) -> ResponseSchema:
    """Find the source of each field of a response class. Raise `ConfigurationError` if one has none.

    `outer` holds the classes that this one is nested in.
    """
    complete_class(cls)
    for name in cls.model_fields.keys() - model.expressions.keys():
        if is_column_property(model.mapper, name):
            add_sql_attribute(model, name)
    relationships = relationship_names(model.cls)
    known = {
        *model.fields,
        *model.expressions,
        *model.computed_functions,
        *model.companions(),
        *relationships,
    }
    known |= {name for name in dir(model.cls) if not hasattr(BaseModel, name)}
    schema = ResponseSchema(cls)
    for name, info in cls.model_fields.items():
        subject = f"{cls.__name__}.{name}"
        if not (keys := input_keys(name, info)):
            raise ConfigurationError(f"{subject}: an AliasPath is not supported. Use a computed_field")
        source = next((key for key in keys if key in known), name)
        if source not in known and info.is_required():
            advice = hint(name, [*model.fields, *relationships])
            raise ConfigurationError(f"{subject} is no field of {model.name}, and has no default; {advice}")
        if source in schema.field_names:
            other = schema.field_names[source]
            raise ConfigurationError(f"{subject} and {other} both read {source}. Make one a computed_field")
        schema.field_names[source] = name
        if source in relationships:
            relation = _relation(model, source, subject)
            schema.nested[relation] = _nested_schema(relation, cls, name, (*outer, cls))
    sources = {name: source for source, name in schema.field_names.items()}
    schema.keys = {sources.get(name, name): key for name, key in output_keys(cls).items()}
    model.response_schemas.append(schema)
    return schema


def _relation(model: ModelSpec, name: str, subject: str) -> Relation:
    if name not in model.relations:
        raise ConfigurationError(
            f"{subject}: the related class is not registered. Register it, with operations=[] for no routes"
        )
    return model.relations[name]


def _nested_schema(
    relation: Relation, cls: type[BaseModel], name: str, outer: tuple[type, ...]
) -> ResponseSchema | None:
    """Match the class of a field that holds related rows. Return None if that is the table class itself."""
    subject = f"{cls.__name__}.{name}"
    info = cls.model_fields[name]
    nested: Any = bare_type(info.annotation)
    is_list = get_origin(nested) is not None and len(get_args(nested)) == 1
    if is_list:
        nested = bare_type(get_args(nested)[0])
    if is_list != relation.to_many or not is_subclass(nested, BaseModel):
        expected = "a list of a pydantic class" if relation.to_many else "a pydantic class"
        raise ConfigurationError(f"{subject} is a relationship, so its type must be {expected}")
    if nested in outer:
        raise ConfigurationError(f"{subject} nests {nested.__name__} without end. Give each level a class")
    if has_serializer(cls, name, info) or any(
        name in each.fields for each in decorators_of(cls).field_validators.values()
    ):
        raise ConfigurationError(
            f"{subject}: a validator or serializer cannot change related rows. Put it on {nested.__name__}"
        )
    return None if nested is relation.target.cls else match_schema(relation.target, nested, outer)


def limit_output(model: ModelSpec, schema: ResponseSchema) -> None:
    """Make a response class the allow-list for all of a model's output, and for its filters and sorts."""
    model.read_schema = schema
    for field in (*model.fields.values(), *model.expressions.values()):
        if field.name not in schema.keys:
            field.readable = field.filterable = field.sortable = False
        elif field.public_name != schema.keys[field.name]:
            field.public_name = schema.keys[field.name]
            # So that a client can send a response body back.
            field.input_names = tuple(dict.fromkeys([*field.input_names, field.public_name]))
    fields = sorted((*model.fields.values(), *model.expressions.values()), key=lambda field: field.readable)
    # Of two fields that now have one name, the readable one wins.
    model.public_fields = {field.public_name: field for field in fields}
    model.public_relations = {}


def offer_relations(model: ModelSpec, schema: ResponseSchema) -> None:
    """Let clients reach the relations that one of a model's own response classes shows."""
    for relation in schema.shown_relations:
        nested = schema.nested[relation]
        if relation not in model.public_relations.values():
            relation.public_name = schema.keys[relation.name]
            model.public_relations[relation.public_name] = relation
            relation.shown_as = []
        if relation.shown_as is not None:
            relation.shown_as = None if nested is None else [*relation.shown_as, nested]
