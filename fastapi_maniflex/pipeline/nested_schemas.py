"""Applies the app's response classes to a query, so that it reads exactly what they show."""

from fastapi_maniflex.errors import invalid_query
from fastapi_maniflex.pipeline.related_access import authorize_relation, is_allowed
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.query import Selection


async def apply_schemas(ctx: OperationContext, selection: Selection, *, is_exact: bool) -> None:
    """Give each included relation its nested class, and refuse those that the class does not show.

    With `is_exact` the response must match its OpenAPI schema. So the nested relations are included
    without being asked for, and `select` is refused.
    """
    schema = selection.response_schema
    is_typed = ctx.catalog.resources[selection.model.resource_id].extensions.wire.is_typed
    if is_exact and selection.fields is not None and (schema is not None or is_typed):
        raise invalid_query(f"select does not apply to {selection.model.name}, whose fields are fixed")
    if schema is not None:
        if is_exact and selection.counts:
            raise invalid_query(f"counts does not apply to {selection.model.name}, whose fields are fixed")
        shown = schema.shown_relations
        hidden = [
            relation.public_name
            for relation in (*selection.includes, *selection.counts)
            if relation not in shown
        ]
        paths = selection.subquery.paths(from_client=True) if selection.subquery else ()
        for path in paths:
            # A client's SQL is no field of the class. Its columns were checked when it was built.
            is_sql = path.field.sources is not None and path.field.sources.is_one_off
            if not is_sql and (path.relations[0] if path.relations else path.field).name not in schema.keys:
                hidden.append(str(path))
        if hidden:
            raise invalid_query(f"'{hidden[0]}' is not part of this response")
        for relation in shown:
            is_missing = is_exact and relation not in selection.includes
            # A relation that the caller may not read looks empty, as it does outside a scope.
            if is_missing and await is_allowed(authorize_relation(ctx, relation)):
                selection.include(relation)
        selection.fills_relations = is_exact
    for relation, nested in selection.includes.items():
        if schema is not None:
            nested.schema = schema.nested[relation]
        # A table class as a field's type shows its columns only, which also ends any cycle.
        shows_columns_only = schema is not None and nested.schema is None
        await apply_schemas(ctx, nested, is_exact=is_exact and not shows_columns_only)
