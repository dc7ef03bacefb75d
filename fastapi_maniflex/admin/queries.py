"""The panel's queries: filtering and searching a list, and looking up rows and their labels."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from fastapi_maniflex.admin.request import AdminRequest, QueryModifier
from fastapi_maniflex.admin.sections import Json, Section
from fastapi_maniflex.errors import ApiError, invalid_query, not_found
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import field_resolver
from fastapi_maniflex.query.conditions import Condition
from fastapi_maniflex.query.filters import checked_filter
from fastapi_maniflex.query.operators import Operator
from fastapi_maniflex.query.values import as_text

FieldCondition = tuple[FieldSpec, Operator, Any]

_MAX_WORDS = 5


def query_modifier(
    section: Section, conditions: Sequence[FieldCondition] = (), *, text: str = "", deleted: bool = False
) -> QueryModifier:
    """Return a callback that adds conditions and a text search to the query of a list subrequest.

    They count as the client's own filters, so the field rules apply to them. With `deleted`, only
    soft-deleted rows match.
    """

    def make_filter(ctx: OperationContext, field: FieldSpec, operator: Operator, value: Any) -> Condition:
        if not section.can_match(field):
            raise invalid_query(f"{section.title} cannot be filtered by {field.public_name}")
        resolver = field_resolver(ctx)
        return checked_filter(resolver, resolver.path_to((), field), operator, value)

    async def shape(ctx: OperationContext) -> None:
        query = ctx.query
        mark = section.model.deletion_mark
        query.filters += [(make_filter(ctx, *condition),) for condition in conditions]
        if deleted and mark is not None:
            if mark.codec.kind is Kind.BOOLEAN:
                query.where(mark.name, "eq", True)
            else:
                query.where(mark.name, "not_null")
            query.with_deleted = True
        concealed = concealed_in(ctx, section.model)
        fields = [spec for spec in section.naming if section.can_match(spec) and spec.name not in concealed]
        for word in text.split()[:_MAX_WORDS]:
            group = [make_filter(ctx, field, Operator.CONTAINS, word) for field in fields]
            for key_field in section.model.key:
                with suppress(ApiError):
                    group.append(make_filter(ctx, key_field, Operator.EQ, word))
            if not group:
                # An empty group would match every row, so use a filter that matches none.
                group.append(make_filter(ctx, section.model.key[0], Operator.IS_NULL, None))
            query.filters.append(tuple(group))

    return shape


async def fetch_labels(admin: AdminRequest, section: Section, keys: Iterable[Any]) -> dict[str, str]:
    """Return the labels of the rows with these keys, by key, for the rows that the caller may list."""
    # A form can submit any text, but no key contains a NUL.
    unique_keys = list({as_text(key) for key in keys if key is not None and "\x00" not in str(key)})
    if not unique_keys:
        return {}
    shape = query_modifier(section, [(section.model.key[0], Operator.IN, unique_keys)])
    query = [("limit", len(unique_keys)), ("count", "false")]
    response = await admin.ask(section, shape=shape, query=query).send()
    if response.status != 200:
        return {}
    return {section.key_of(row)[0]: section.label_of(row) for row in response.data}


async def fetch_row(admin: AdminRequest, section: Section, key: list[str]) -> tuple[Json, str | None, bool]:
    """Return a row, its ETag, and whether it is soft-deleted.

    The list route finds a soft-deleted row, and any row of a model that has no read route.
    """
    can_read = admin.may(section, "read")
    if can_read and (response := await admin.ask(section, key).send()).status != 404:
        return response.data, response.headers.get("etag"), False
    conditions = [(field, Operator.EQ, part) for field, part in zip(section.model.key, key, strict=False)]
    is_only_listed = Operation.READ not in section.resource.operations
    deleted_states = [False] if is_only_listed else []
    if section.model.deletion_mark:
        deleted_states.append(True)
    for deleted in deleted_states:
        response = await admin.ask(section, shape=query_modifier(section, conditions, deleted=deleted)).send()
        if response.status == 200 and response.data and (can_read or is_only_listed):
            return response.data[0], None, deleted
    if not (can_read or is_only_listed):
        admin.need(section, "read")
    raise not_found(section.name)
