"""Chooses the SQL expressions and the relations that a selection's derived fields need."""

from collections.abc import Iterable

from fastapi_maniflex.model.spec import Relation, RelationRead
from fastapi_maniflex.pipeline.related_access import (
    authorize_relation,
    authorize_sources,
    concealed_in,
    is_allowed,
)
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.query import Selection


async def choose_derived_fields(ctx: OperationContext, selection: Selection) -> None:
    """Add what the wanted fields need to a selection. Leave out what the caller may not read."""
    for level in selection.levels():
        concealed = concealed_in(ctx, level.model)
        chosen = []
        for name, field in level.model.expressions.items():
            is_wanted = level.wants(name) and name not in concealed
            if is_wanted and field.sources and await is_allowed(authorize_sources(ctx, field.sources)):
                chosen.append(field)
        level.expressions = tuple(chosen)
        level.loads = {}
        level.restricted = frozenset()
        for name, reads in (level.response_schema or level.model).relation_reads.items():
            if level.wants(name) and name not in concealed:
                missing = [read for read in reads if not _is_shown_whole(level, read)]
                if not await _add_loads(ctx, level.loads, missing):
                    level.restricted |= {name}


def _is_shown_whole(level: Selection, read: RelationRead) -> bool:
    """Return whether a response class shows a relation in full, so that its fields can use those rows."""
    schema = level.response_schema
    if not (level.fills_relations and schema and read.relation in schema.shown_relations):
        return False
    # One that is not included is shown as empty, because the caller may not read it.
    nested = level.includes.get(read.relation)
    return nested is None or (
        nested.subquery is None and all(_is_shown_whole(nested, each) for each in read.nested)
    )


async def _add_loads(
    ctx: OperationContext, loads: dict[Relation, Selection], reads: Iterable[RelationRead]
) -> bool:
    """Add the relations that the caller may read to `loads`. Return whether it may read all that is named."""
    is_complete = True
    for read in reads:
        if not await is_allowed(authorize_relation(ctx, read.relation)):
            is_complete = False
            continue
        concealed = concealed_in(ctx, read.relation.target)
        nested = loads.setdefault(read.relation, Selection(read.relation.target, withheld=concealed))
        is_complete &= await _add_loads(ctx, nested.includes, read.nested) and not read.fields & concealed
    return is_complete
