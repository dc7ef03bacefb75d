"""Computes a parent's rollups from its children, and stores them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_HALF_UP, Context, Decimal
from functools import partial
from typing import Any

from sqlalchemy import tuple_, update

from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.write.writer import LockedRow
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.model.spec import FieldSpec, Key, ModelSpec, Reference
from fastapi_maniflex.model.types.codec import without_padding
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.repository import Repository
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.row_store import RowStore

# The decimal places to keep in a column that declares no scale.
_DEFAULT_SCALE = 10
_ROUNDING = Context(prec=1_000, rounding=ROUND_HALF_UP)


@dataclass(frozen=True, eq=False)
class Summary:
    """One rollup: the parent's field, and the function of the children's `source` field that it holds."""

    field: str
    function: str
    source: str | None
    where: Any


@dataclass(eq=False)
class Summaries:
    """All the rollups that one parent class has over one foreign key."""

    parent: type[Any]
    child: type[Any]
    via: str | None
    members: list[Summary] = field(default_factory=list)

    def references(self, child: ModelSpec) -> list[Reference]:
        """Return the child's foreign keys to the parent's primary key. Start-up checks that there is one."""
        return [
            reference
            for reference in child.references
            if (target := reference.target) is not None
            and target.cls is self.parent
            and set(target.fields_on(reference.remote)) == set(target.key)
            and (self.via is None or any(each.name == self.via for each in reference.fields))
        ]

    def foreign_key(self, child: ModelSpec) -> list[FieldSpec]:
        """Return the child's fields that hold its parent's key, in the order of that key."""
        (reference,) = self.references(child)
        by_column = dict(zip(reference.remote, reference.fields, strict=True))
        return [by_column[each.column] for each in (reference.target.key if reference.target else ())]

    def parent_key(self, child: ModelSpec, row: Mapping[str, Any] | None) -> Key | None:
        """Return the key of a child row's parent, or None if it has none."""
        key = tuple(each.codec.to_column((row or {}).get(each.name)) for each in self.foreign_key(child))
        return None if None in key else key

    def aggregate_spec(self, child: ModelSpec, members: Sequence[Summary]) -> dict[str, Any]:
        """Return the aggregate that computes some of the rollups for each parent."""
        return {
            "group_by": [each.name for each in self.foreign_key(child)],
            "select": [
                {"op": member.function, "field": member.source, "as": f"rollup {n}"}
                for n, member in enumerate(members)
            ],
        }

    async def lock(self, ctx: OperationContext, keys: Sequence[Key | None]) -> dict[Key, LockedRow]:
        """Lock the live parents that have these keys, in an order that every request shares."""
        locked = {}
        for key in sorted({key for key in keys if key is not None}, key=repr):
            try:
                locked[key] = await self._parents(ctx).lock(Operation.UPDATE, key)
            except ApiError as error:
                if error.status_code != 404:
                    raise
        return locked

    async def refresh(self, ctx: OperationContext, keys: Sequence[Key | None]) -> int:
        """Bring these parents' rollups up to date, and return how many parents changed.

        The children are read after the parents are locked, so every earlier writer's rows are among them.
        """
        if not (locked := await self.lock(ctx, keys)):
            return 0
        parents = self._parents(ctx)
        model = parents.resource.model
        computed = await self._compute(ctx, list(locked))
        changed = 0
        for key, parent in locked.items():
            changes = {}
            for member in self.members:
                target = model.fields[member.field]
                value = computed[key].get(member.field)
                value = _rounded(
                    target, 0 if value is None and member.function in ("count", "sum") else value
                )
                if not target.codec.is_same(value, parent.row[member.field]):
                    changes[member.field] = value
            if changes:
                await parents.update(parent, changes)
                changed += 1
            elif any(member.function not in ("count", "sum") for member in self.members):
                await ctx.shared.unit(parents.resource).run(
                    partial(_rewrite, model, key, self.members[0].field), "write"
                )
        return changed

    async def _compute(self, ctx: OperationContext, keys: list[Key]) -> dict[Key, dict[str, Any]]:
        """Return the rollups of each parent by field. One with no children to summarize has none."""
        resource = ctx.catalog.resource(self.child)
        children: Repository[Any] = Repository(RowStore(ctx, resource, scoped=False))
        fields = self.foreign_key(resource.model)
        if len(fields) == 1:
            is_wanted = fields[0].attribute.in_([key for (key,) in keys])
        else:
            is_wanted = tuple_(*(each.attribute for each in fields)).in_(keys)
        by_condition: dict[int, list[Summary]] = {}
        for member in self.members:
            by_condition.setdefault(id(member.where), []).append(member)
        computed: dict[Key, dict[str, Any]] = defaultdict(dict)
        for members in by_condition.values():
            conditions = [is_wanted] if members[0].where is None else [is_wanted, members[0].where]
            for row in await children.aggregate(*conditions, **self.aggregate_spec(resource.model, members)):
                values = {member.field: row[f"rollup {n}"] for n, member in enumerate(members)}
                computed[self.parent_key(resource.model, row) or ()] |= values
        return computed

    def _parents(self, ctx: OperationContext) -> RowStore:
        # A rollup is kept whoever writes the child, and whatever would keep a client from the parent.
        return RowStore(ctx, ctx.catalog.resource(self.parent), scoped=False, checked=False)


def _rounded(target: FieldSpec, value: Any) -> Any:
    """Round a number to the places that a decimal column keeps."""
    if value is None or target.codec.kind is not Kind.DECIMAL:
        return value
    scale = target.codec.sql_type.scale
    places = Decimal(1).scaleb(-(_DEFAULT_SCALE if scale is None else scale))
    rounded = _ROUNDING.quantize(Decimal(str(value)), places)
    return without_padding(rounded) if scale is None else rounded


def _rewrite(model: ModelSpec, key: Key, name: str, db: Executor) -> None:
    """Update a row to the values that it has, if the transaction's isolation level needs that.

    A child can leave a minimum, a maximum or an average as it is, and still affect the next one. Above READ
    COMMITTED, a later writer cannot see that child, and is only made to try again if the row was written.
    """
    if db.dialect.reads_old_snapshot(db.connection):
        columns = [each.column for each in model.fields.values() if each.column.onupdate is not None]
        same = {column: column for column in columns or [model.fields[name].column]}
        is_row = [each.column == value for each, value in zip(model.key, key, strict=True)]
        db.connection.execute(update(model.key[0].column.table).where(*is_row).values(same))
