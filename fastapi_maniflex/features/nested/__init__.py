"""The `NestedWrites` feature: write related rows from the body of a create or an update."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from fastapi_maniflex._compat.sqlalchemy_orm import link_columns
from fastapi_maniflex.db.write.orm import change_marker, touch
from fastapi_maniflex.errors import hint, validation_failed
from fastapi_maniflex.features.nested.children import write_children
from fastapi_maniflex.features.nested.counting import NestedRowCounter
from fastapi_maniflex.features.nested.items import NestedRelation, is_many_to_one, nested_input
from fastapi_maniflex.features.nested.links import write_links
from fastapi_maniflex.features.nested.parents import require_linked, write_parent
from fastapi_maniflex.model.declarative import relationship_names
from fastapi_maniflex.model.rows import as_row
from fastapi_maniflex.model.spec import LINK_KEY, ModelSpec, Relation
from fastapi_maniflex.operations import WITH_BODY
from fastapi_maniflex.pipeline.derived_fields import choose_derived_fields
from fastapi_maniflex.pipeline.nested_schemas import apply_schemas
from fastapi_maniflex.pipeline.related_access import authorize_relation, is_allowed
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.extensions import FeatureStage, StagePosition, for_operations
from fastapi_maniflex.pipeline.state.operation_context import SUBREQUEST_KEY, OperationContext
from fastapi_maniflex.pipeline.steps import reload_result
from fastapi_maniflex.query.query import Selection
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class NestedWrites(Feature):
    """Lets a request body contain rows of the named relations, or of every relation if none is named."""

    def __init__(self, *relations: str) -> None:
        self._names = relations
        self._must_match_a_model = bool(relations)

    def _applies_to(self, model: ModelSpec) -> bool:
        return all(name in relationship_names(model.cls) for name in self._names)

    def _install(self, registration: Registration) -> None:
        registration.checks.append(self._problems)
        self._install_shared(registration)

    def _install_shared(self, registration: Registration) -> None:
        model = registration.model
        if model is None:
            return
        # A model may have several `NestedWrites`. The first one's stages serve them all.
        is_first = NestedWrites not in registration.feature_options
        registration.feature_options[NestedWrites] = self
        extensions = registration.extensions
        earlier = extensions.nested
        extensions.nested = lambda: list(dict.fromkeys([*earlier(), *self._writable_names(model)]))

        def has_rows(item: Any) -> bool:
            return not item.keys().isdisjoint({*model.relations, *model.public_relations})

        if is_first:
            registration.checks.append(_etag_problems)
            with_body = for_operations(*WITH_BODY)
            extensions.stages += [
                FeatureStage(StagePosition.DESERIALIZED, extract_nested, with_body, has_work_for=has_rows),
                FeatureStage(StagePosition.NESTED_WRITES, write_nested, with_body, has_work_for=has_rows),
            ]

    def _writable_names(self, model: ModelSpec) -> list[str]:
        return [
            name
            for name, relation in model.relations.items()
            if _is_writable(relation) and (name in self._names or not self._names)
        ]

    def _problems(self, resource: CompiledResource) -> Iterator[str]:
        model = resource.model
        choices = [name for name, relation in model.relations.items() if _is_writable(relation)]
        for name in set(self._names) - set(choices):
            yield f"{model.name}: NestedWrites cannot write {name!r}; {hint(name, choices)}"
        if not choices and not self._names:
            yield f"{model.name}: NestedWrites finds no relations. Register their models"


def _etag_problems(resource: CompiledResource) -> Iterator[str]:
    model = resource.model
    has_children = not all(is_many_to_one(model.relations[name]) for name in resource.extensions.nested())
    if model.has_etag and has_children and change_marker(model) is None:
        yield f"{model.name}: its ETag would not change with its nested rows. Add updated_at, as Model has it"


def _is_writable(relation: Relation) -> bool:
    """Return whether a relation is not view-only, and joins on columns that are fields of its target."""
    prop = relation.property
    if prop.viewonly or not relation.remote:
        return False
    if relation.link_table is None:
        return bool(relation.target.fields_on(relation.remote))
    return bool(relation.target.fields_on(column for column, _ in link_columns(prop).target))


async def extract_nested(ctx: OperationContext) -> None:
    """Save the body's nested rows before the write gate drops them, and write the many-to-one parents."""
    if ctx.row_operation is None:
        NestedRowCounter(ctx).add(ctx.resource.model, ctx.body)
    inputs = ctx.notes[NestedWrites] = {}
    for relation in (ctx.resource.model.relations[name] for name in ctx.resource.extensions.nested()):
        if (data := nested_input(ctx.body, relation)) is not None:
            if relation.to_many != isinstance(data, list):
                expected = "one row" if isinstance(data, list) else "a list"
                raise validation_failed([(relation.public_name, f"Input should be {expected}")])
            inputs[relation.name] = data
    ctx.notes[NestedRelation] = {
        relation: await write_parent(NestedRelation(ctx, relation, ()), inputs[relation.name])
        for relation in ctx.resource.model.relations.values()
        if is_many_to_one(relation) and relation.name in inputs
    }


async def write_nested(ctx: OperationContext) -> None:
    """Write the children and links of the row that was just written, then reload it with them."""
    if not (inputs := ctx.notes.get(NestedWrites)):
        return
    model = ctx.resource.model
    row = as_row(model, ctx.result)
    for name, data in inputs.items():
        if is_many_to_one(relation := model.relations[name]):
            require_linked(ctx, relation, ctx.notes[NestedRelation][relation])
            continue
        values = tuple(field.codec.to_column(row[field.name]) for field in relation.local)
        write = write_children if relation.link_table is None else write_links
        await write(NestedRelation(ctx, relation, values), data)

    if ctx.row_operation is None or ctx.row_operation.query is not None:
        # A batch's rows share one query, and each may write other relations.
        ctx.query = replace(ctx.query, selection=_copy_selection(ctx.query.selection))
        await _include_written(ctx, ctx.query.selection, [inputs])
        await apply_schemas(ctx, ctx.query.selection, is_exact=SUBREQUEST_KEY not in ctx.request.scope)
        await choose_derived_fields(ctx, ctx.query.selection)
    if model.has_etag and (locked := ctx.locked_row) is not None:
        # Touch the row, so that its ETag changes with its children.
        await ctx.unit.run(lambda db: touch(db.session, model, locked.instance), "write")
    await reload_result(ctx)


def _copy_selection(selection: Selection) -> Selection:
    includes = {relation: _copy_selection(nested) for relation, nested in selection.includes.items()}
    return replace(selection, includes=includes)


async def _include_written(
    ctx: OperationContext, selection: Selection, items: list[Mapping[str, Any]]
) -> None:
    """Include the written relations in the response, as far as the caller may read them."""
    model = selection.model
    for name in ctx.catalog.resources[model.resource_id].extensions.nested():
        relation = model.relations[name]
        inputs = [data for item in items if (data := nested_input(item, relation)) is not None]
        is_fixed = selection.fields is not None or selection.response_schema is not None
        if inputs and (not is_fixed or relation in selection.includes):
            if not await is_allowed(authorize_relation(ctx, relation)):
                continue
            rows = []
            for data in inputs:
                rows += data if isinstance(data, list) else [data]
            objects: list[Any] = [row for row in rows if isinstance(row, dict)]
            level = selection.include(relation)
            await _include_written(ctx, level, objects)
            to_link = relation.to_link
            shows_links = (
                not is_fixed and level.response_schema is None and any(LINK_KEY in row for row in objects)
            )
            if to_link and shows_links and await is_allowed(authorize_relation(ctx, to_link)):
                level.include(to_link)
