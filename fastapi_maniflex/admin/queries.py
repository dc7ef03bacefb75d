"""Narrows a model's list in the ways that the panel needs."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from fastapi_maniflex.admin.request import Shape, Visit
from fastapi_maniflex.admin.sections import Json, Section
from fastapi_maniflex.errors import ApiError, invalid_query, not_found
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import concealed_in
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.steps import field_resolver
from fastapi_maniflex.query.filters import checked_filter
from fastapi_maniflex.query.operators import Operator
from fastapi_maniflex.query.query import Filter
from fastapi_maniflex.query.values import as_text

Test = tuple[FieldSpec, Operator, Any]

_MAX_WORDS = 5


def narrowing(
    section: Section, tests: Sequence[Test] = (), *, text: str = "", deleted: bool = False
) -> Shape:
    """The filters count as a client's, so they are held to the field rules."""

    def made(ctx: OperationContext, field: FieldSpec, operator: Operator, value: Any) -> Filter:
        if not section.can_match(field):
            raise invalid_query(f"{section.title} cannot be filtered by {field.public_name}")
        names = field_resolver(ctx)
        return checked_filter(names, names.path_to((), field), operator, value)

    async def shape(ctx: OperationContext) -> None:
        query, mark = ctx.query, section.model.deletion_mark
        query.filters += [(made(ctx, *test),) for test in tests]
        if deleted and mark is not None:
            is_flag = mark.codec.kind is Kind.BOOLEAN
            query.where(mark.name, *(("eq", True) if is_flag else ("not_null",)))
            query.with_deleted = True
        concealed = concealed_in(ctx, section.model)
        fields = [each for each in section.naming if section.can_match(each) and each.name not in concealed]
        for word in text.split()[:_MAX_WORDS]:
            group = [made(ctx, each, Operator.CONTAINS, word) for each in fields]
            for part in section.model.key:
                with suppress(ApiError):
                    group.append(made(ctx, part, Operator.EQ, word))
            # A group of nothing would match every row.
            query.filters.append(tuple(group) or (made(ctx, section.model.key[0], Operator.IS_NULL, None),))

    return shape


async def labels_of(visit: Visit, section: Section, keys: Iterable[Any]) -> dict[str, str]:
    """The rows that the caller may list, by key."""
    # A form may hold anything, and no key has a NUL.
    wanted = list({as_text(each) for each in keys if each is not None and "\x00" not in str(each)})
    if not wanted:
        return {}
    shape = narrowing(section, [(section.model.key[0], Operator.IN, wanted)])
    reply = await visit.ask(section, shape=shape, query=[("limit", len(wanted)), ("count", "false")]).send()
    return (
        {section.key_of(row)[0]: section.label_of(row) for row in reply.data} if reply.status == 200 else {}
    )


async def row_at(visit: Visit, section: Section, key: list[str]) -> tuple[Json, str | None, bool]:
    """A row, its ETag, and whether it is deleted. A deleted one can only be found in a list."""
    can_read = visit.may(section, "read")
    if can_read and (reply := await visit.ask(section, key).send()).status != 404:
        return reply.data, reply.headers.get("etag"), False
    tests = [(field, Operator.EQ, part) for field, part in zip(section.model.key, key, strict=False)]
    is_only_listed = Operation.READ not in section.resource.operations
    for deleted in [*([False] * is_only_listed), *([True] * bool(section.model.deletion_mark))]:
        reply = await visit.ask(section, shape=narrowing(section, tests, deleted=deleted)).send()
        if reply.status == 200 and reply.data and (can_read or is_only_listed):
            return reply.data[0], None, deleted
    if not (can_read or is_only_listed):
        visit.need(section, "read")
    raise not_found(section.name)
