"""Related rows in the body of a create or an update."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from starlette.exceptions import HTTPException

from fastapi_maniflex.db.write.orm import change_marker, touch
from fastapi_maniflex.errors import hint, validation_failed
from fastapi_maniflex.features.nested.children import write_children
from fastapi_maniflex.features.nested.items import Parent, given_for, is_to_parent
from fastapi_maniflex.features.nested.links import write_links
from fastapi_maniflex.features.nested.parents import require_linked, write_parent
from fastapi_maniflex.model.rows import as_row
from fastapi_maniflex.model.spec import ModelSpec, Relation
from fastapi_maniflex.operations import WITH_BODY
from fastapi_maniflex.pipeline.related_access import authorize_relation, choose_expressions
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.extensions import FeatureStage, StagePosition, for_operations
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import reload_result
from fastapi_maniflex.query.query import Selection
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class NestedWrites(Feature):
    """Lets a body hold rows of the named relations, or of every relation."""

    def __init__(self, *relations: str) -> None:
        self._names = relations
        self._must_match_a_model = bool(relations)

    def _applies_to(self, model: ModelSpec) -> bool:
        return all(name in model.cls.__sqlmodel_relationships__ for name in self._names)

    def _install(self, registration: Registration) -> None:
        registration.checks.append(self._problems)
        self._install_shared(registration)

    def _install_shared(self, registration: Registration) -> None:
        model, extensions, earlier = (
            registration.model,
            registration.extensions,
            registration.extensions.nested,
        )
        if model is None:
            return
        # Several may be given, and the first one's stages serve them all.
        is_first = NestedWrites not in registration.feature_options
        registration.feature_options[NestedWrites] = self
        extensions.nested = lambda: list(dict.fromkeys([*earlier(), *self._writable(model)]))

        def has_rows(item: Any) -> bool:
            return not item.keys().isdisjoint({*model.relations, *model.public_relations})

        if is_first:
            registration.checks.append(_tag_problems)
            extensions.stages += [
                FeatureStage(
                    StagePosition.DESERIALIZED, take_nested, for_operations(*WITH_BODY), has_work_for=has_rows
                ),
                FeatureStage(
                    StagePosition.NESTED_WRITES,
                    write_nested,
                    for_operations(*WITH_BODY),
                    has_work_for=has_rows,
                ),
            ]

    def _writable(self, model: ModelSpec) -> list[str]:
        return [
            name
            for name, each in model.relations.items()
            if _is_writable(each) and (name in self._names or not self._names)
        ]

    def _problems(self, resource: CompiledResource) -> Iterator[str]:
        model = resource.model
        choices = [name for name, each in model.relations.items() if _is_writable(each)]
        for name in set(self._names) - set(choices):
            yield f"{model.name}: NestedWrites cannot write {name!r}; {hint(name, choices)}"
        if not choices and not self._names:
            yield f"{model.name}: NestedWrites finds no relations. Register their models"


def _tag_problems(resource: CompiledResource) -> Iterator[str]:
    model = resource.model
    has_children = not all(is_to_parent(model.relations[name]) for name in resource.extensions.nested())
    if model.has_etag and has_children and change_marker(model) is None:
        yield f"{model.name}: its ETag would not change with its nested rows. Add updated_at, as Model has it"


def _is_writable(relation: Relation) -> bool:
    prop = relation.property
    if prop.viewonly or not relation.remote:
        return False
    if relation.link_table is None:
        return bool(relation.target.fields_on(relation.remote))
    return bool(relation.target.fields_on(column for column, _ in prop.secondary_synchronize_pairs or ()))


async def take_nested(ctx: OperationContext) -> None:
    """Before the write gate drops them."""
    taken = ctx.notes[NestedWrites] = {}
    for relation in (ctx.resource.model.relations[name] for name in ctx.resource.extensions.nested()):
        if (given := given_for(ctx.body, relation)) is not None:
            if relation.to_many != isinstance(given, list):
                wanted = "one row" if isinstance(given, list) else "a list"
                raise validation_failed([(relation.public_name, f"Input should be {wanted}")])
            taken[relation.name] = given
    ctx.notes[Parent] = {
        relation: await write_parent(Parent(ctx, relation, ()), taken[relation.name])
        for relation in ctx.resource.model.relations.values()
        if is_to_parent(relation) and relation.name in taken
    }


async def write_nested(ctx: OperationContext) -> None:
    if not (taken := ctx.notes.get(NestedWrites)):
        return
    model = ctx.resource.model
    row = as_row(model, ctx.result)
    for name, given in taken.items():
        if is_to_parent(relation := model.relations[name]):
            require_linked(ctx, relation, ctx.notes[Parent][relation])
            continue
        parent = Parent(
            ctx, relation, tuple(field.codec.to_column(row[field.name]) for field in relation.local)
        )
        await (write_children if relation.link_table is None else write_links)(parent, given)

    if ctx.row_operation is None or ctx.row_operation.query is not None:
        # A batch's rows share one query, and each may write other relations.
        ctx.query = replace(ctx.query, selection=_copy(ctx.query.selection))
        await _include(ctx, ctx.query.selection, [taken])
        await choose_expressions(ctx, ctx.query.selection)
    if model.has_etag and (locked := ctx.locked_row) is not None:
        # So that its ETag changes with its children.
        await ctx.unit.run(lambda db: touch(db.session, model, locked.instance), "write")
    await reload_result(ctx)


def _copy(selection: Selection) -> Selection:
    return replace(
        selection, includes={relation: _copy(nested) for relation, nested in selection.includes.items()}
    )


async def _include(ctx: OperationContext, selection: Selection, items: list[Mapping[str, Any]]) -> None:
    """The reply shows what was written, as far as the caller may read it."""
    model = selection.model
    for name in ctx.catalog.resources[model.cls].extensions.nested():
        given = [each for item in items if (each := given_for(item, model.relations[name])) is not None]
        if given and (selection.fields is None or model.relations[name] in selection.includes):
            try:
                await authorize_relation(ctx, model.relations[name])
            except HTTPException as refusal:
                if refusal.status_code not in (401, 403):
                    raise
                continue
            rows = [
                row
                for each in given
                for row in (each if isinstance(each, list) else [each])
                if isinstance(row, dict)
            ]
            await _include(ctx, selection.include(model.relations[name]), list(rows))
