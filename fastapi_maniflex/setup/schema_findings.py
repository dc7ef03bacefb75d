"""Finds the app's request and response classes that promise more than a route can do."""

from collections.abc import Iterator
from types import NoneType

from pydantic import BaseModel

from fastapi_maniflex._compat.pydantic import decorators_of
from fastapi_maniflex.access.permissions import Authenticated
from fastapi_maniflex.model.spec import Relation
from fastapi_maniflex.model.types.annotations import parts_of
from fastapi_maniflex.model.types.app_classes import plain_function
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource
from fastapi_maniflex.setup.findings import Finding


def schema_findings(catalog: Catalog) -> Iterator[Finding]:
    """Yield the findings about every model's request and response classes."""
    for resource in catalog.resources.values():
        yield from _withheld_fields(catalog, resource)
        yield from _unstored_relations(resource)
        yield from _skipped_validators(resource)


def _withheld_fields(catalog: Catalog, resource: CompiledResource) -> Iterator[Finding]:
    """Yield a finding for each field that a response class requires, and that a response may lack."""
    model = resource.model
    withheld = {
        *resource.access.readable_by,
        *(name for name, field in model.fields.items() if not field.readable),
    }
    for schema in model.response_schemas:
        for source in sorted(schema.keys.keys() & schema.field_names.keys()):
            info = schema.cls.model_fields[schema.field_names[source]]
            label = f"{schema.cls.__name__}.{schema.field_names[source]}"
            relation = model.relations.get(source)
            if source in withheld and info.is_required():
                problem = f"{label} is required, but a marker or a field rule keeps it from some callers"
                yield Finding(label, f"{problem}. Give it a default, so that OpenAPI is right")
            elif relation and NoneType not in parts_of(info.annotation) and _may_be_null(catalog, relation):
                problem = f"{label} is null for a caller who may not read that {relation.target.name}"
                yield Finding(label, f"{problem}. Allow None, so that OpenAPI is right")


def _may_be_null(catalog: Catalog, relation: Relation) -> bool:
    """Return whether rules or a scope can hide the one row that a relation leads to."""
    source = catalog.resources[relation.source.resource_id].access
    target = catalog.resources[relation.target.resource_id]
    access = target.access
    rule = access.rule(Operation.READ)
    has_guards = target.extensions.route_options.get(Operation.READ, {}).get("dependencies")
    # A row is in scope only if the parent that it is scoped through is, and a tenant's rows refer to its own.
    is_parent = any(reference.target is relation.target for reference in source.parents)
    has_scope = access.owner or access.conditions or access.parents or (access.tenant and not source.tenant)
    is_ruled = not (rule is Authenticated or rule.allows(None))
    return not relation.to_many and bool(has_guards or is_ruled or (has_scope and not is_parent))


def _unstored_relations(resource: CompiledResource) -> Iterator[Finding]:
    """Yield a finding for each relationship in a request class that nothing writes."""
    model = resource.model
    for name in sorted(resource.gate.inputs.keys() & model.mapper.relationships.keys()):
        label = f"{model.name}.{name}"
        problem = f"{label} is in a request class, but its rows are not stored"
        yield Finding(label, f"{problem}. Add NestedWrites({name!r}), or rename the field if a hook reads it")


def _skipped_validators(resource: CompiledResource) -> Iterator[Finding]:
    """Yield a finding if the create class has a model validator, and updates have no class of their own."""
    create = resource.gate.schema(Operation.CREATE)
    update = resource.gate.schema(Operation.UPDATE)
    if not (create and update and update.is_derived and Operation.UPDATE in resource.operations):
        return
    if _model_validators(create.cls) - _model_validators(resource.model.pydantic_class):
        problem = f"An update of {resource.model.name} skips the model validators of {create.cls.__name__}"
        fix = "Move them to the table class, or give Schemas an update= class"
        yield Finding(f"{resource.model.name}.update-schema", f"{problem}. {fix}")


def _model_validators(cls: type[BaseModel]) -> set[object]:
    return {plain_function(each.function) for each in decorators_of(cls).model_validators.values()}
