"""Typed access to a registered model from the app's own code."""

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from sqlmodel import SQLModel

from fastapi_maniflex.db.read.aggregates import aggregate
from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.read.trees import TreeWalk, walk
from fastapi_maniflex.db.sql.columns import reached_in_all
from fastapi_maniflex.db.sql.scope import UNSCOPED, Visibility
from fastapi_maniflex.db.sql.where import Criteria
from fastapi_maniflex.errors import ApiError, hint, invalid_query, validation_failed
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.relations import parent_reference
from fastapi_maniflex.model.rows import Row, detached_instance
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.model.types.kinds import NUMBERS
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.related_access import visibility_of
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.writes.repository_backend import RepositoryWriter
from fastapi_maniflex.pipeline.writes.row_write import encode_ahead
from fastapi_maniflex.query.aggregates import add_aggregation
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.query import NO_LIMIT, Query, Selection
from fastapi_maniflex.query.values import parse_key

if TYPE_CHECKING:
    from fastapi_maniflex.pipeline.context import Context

M = TypeVar("M", bound=SQLModel)
T = TypeVar("T")


class Repository(Generic[M]):
    """What `ctx.repo(Model)` returns.

    Its instances are copies that belong to no session. Its writes are validated like a client's,
    but may set read-only, hidden and immutable fields. A failure raises `ApiError`.
    """

    def __init__(
        self, ctx: "Context", resource: CompiledResource, *, scoped: bool = True, checked: bool = True
    ) -> None:
        self._ctx = ctx
        self._call = ctx._call
        self._entry = resource
        self._writes = RepositoryWriter(ctx, resource, scoped, checked)

    def unscoped(self) -> Self:
        """The same repository over every owner's and tenant's rows."""
        return type(self)(self._ctx, self._entry, scoped=False, checked=self._writes.checked)

    def unchecked(self) -> Self:
        """The same repository without the model's write rules, such as a lock or a workflow."""
        return type(self)(self._ctx, self._entry, scoped=self._writes.scoped, checked=False)

    async def list(
        self,
        *where: Any,
        order_by: Sequence[Any] = (),
        include: Sequence[str] = (),
        limit: int | None = None,
        offset: int = 0,
    ) -> Sequence[M]:
        """The rows that meet SQLAlchemy conditions, as in `list(Task.done == False)`."""
        # They often come straight from an action's parameters.
        for name, value in ("limit", limit or 0), ("offset", offset):
            if not 0 <= value <= NO_LIMIT:
                raise invalid_query(f"{name} should be between 0 and {NO_LIMIT}")
        query = Query(
            self._selection(include), NO_LIMIT if limit is None else limit, skip=offset, count=False
        )
        criteria = Criteria(where, order_by if isinstance(order_by, Sequence) else [order_by])
        found = await self._read(Operation.LIST, query.selection, lambda reader: reader.page(query, criteria))
        return [self._instance(row) for row in found.rows]

    async def count(self, *where: Any) -> int:
        query = Query(self._selection(()), NO_LIMIT)
        return await self._read(
            Operation.LIST, query.selection, lambda reader: reader.count(query, Criteria(where))
        )

    async def aggregate(
        self,
        *where: Any,
        select: Sequence[Mapping[str, Any]] = (),
        group_by: Sequence[str] = (),
        having: Sequence[Mapping[str, Any]] = (),
        order_by: Sequence[Mapping[str, Any]] = (),
        limit: int | None = None,
    ) -> Sequence[Row]:
        """Groups and measures, in the grammar of `GET /aggregate`, of any fields by attribute name."""
        query = Query(self._selection(()), NO_LIMIT)
        names = FieldResolver(query.model, self._call.catalog.limits, self._ctx._wish, trusted=True)
        spec = {
            "select": select,
            "group_by": group_by,
            "having": having,
            "order_by": order_by,
            "limit": limit,
        }
        asked = add_aggregation(query, spec, names)
        visibility = await self._visibility(Operation.LIST, reached=reached_in_all(query))
        found = await self._call.unit(self._entry).run(
            lambda db: aggregate(db, visibility, query, asked, Criteria(where))
        )
        return found.rows

    async def descendants(
        self, key: Any, *where: Any, depth: int = 100, parent: str | None = None
    ) -> Sequence[tuple[M, int]]:
        """A row and those beneath it, each with its depth, nearest first."""
        return await self._walk(key, where, depth, parent, upward=False)

    async def ancestors(
        self, key: Any, *where: Any, depth: int = 100, parent: str | None = None
    ) -> Sequence[tuple[M, int]]:
        """A row, its parent and so on, each with its distance."""
        return await self._walk(key, where, depth, parent, upward=True)

    async def _walk(
        self, key: Any, where: Sequence[Any], depth: int, parent: str | None, *, upward: bool
    ) -> Sequence[tuple[M, int]]:
        model, most = self._entry.model, self._call.catalog.limits.tree_rows
        to_parent = parent_reference(model, parent)
        asked = TreeWalk(
            model=model,
            start=self._key(key),
            to_parent=to_parent,
            upward=upward,
            depth=min(depth, most),
            where=where,
        )
        visibility = await self._visibility(Operation.LIST)
        found = await self._call.unit(self._entry).run(lambda db: walk(db, visibility, asked, most))
        return [(self._instance(row), distance) for row, distance in found]

    async def read(self, key: Any, *, include: Sequence[str] = ()) -> M:
        selection, parsed = self._selection(include), self._key(key)
        found = await self._read(Operation.READ, selection, lambda reader: reader.row(selection, parsed))
        return self._instance(found.rows[0])

    async def lock(self, key: Any) -> M:
        """Read a row and keep other writers off it until the request ends."""
        return self._instance((await self._writes.lock(Operation.READ, self._key(key))).row)

    async def create(self, values: Mapping[str, Any]) -> M:
        return self._instance(await self._writes.create(values))

    async def update(self, key: Any, values: Mapping[str, Any]) -> M:
        parsed = self._key(key)
        await encode_ahead(self._call, self._entry, values)
        locked = await self._writes.lock(Operation.UPDATE, parsed)
        self._refuse_moves(locked.row, values)
        return self._instance(await self._writes.update(locked, values))

    def _refuse_moves(self, stored: Row, values: Mapping[str, Any]) -> None:
        model, stamped = self._entry.model, self._entry.gate.stamped if self._writes.scoped else ()
        fixed = [spec for spec in model.fields.values() if spec.is_key or spec.name in stamped]
        if moved := [
            spec
            for spec in fixed
            if spec.name in values and not spec.codec.is_same(values[spec.name], stored[spec.name])
        ]:
            raise validation_failed([(error_name(spec), "This field cannot change") for spec in moved])

    async def increment(
        self, key: Any, field: str, by: Any = 1, *, minimum: Any = None, maximum: Any = None
    ) -> M:
        """Add to a number under the row's lock. Passing the bound that it moves towards is 409."""
        model = self._entry.model
        if field not in model.fields or model.fields[field].codec.kind not in NUMBERS:
            numbers = [name for name, spec in model.fields.items() if spec.codec.kind in NUMBERS]
            raise KeyError(f"{model.name} has no numeric field {field!r}; {hint(field, numbers)}")
        locked = await self._writes.lock(Operation.UPDATE, self._key(key))
        if isinstance(locked.row[field], Decimal) or model.fields[field].codec.python_type is Decimal:
            by, minimum, maximum = (
                None if each is None else Decimal(str(each)) for each in (by, minimum, maximum)
            )
        value = (locked.row[field] or 0) + by
        if (by < 0 and minimum is not None and value < minimum) or (
            by > 0 and maximum is not None and value > maximum
        ):
            name, bound = error_name(model.fields[field]), f"{'below' if by < 0 else 'above'} its limit"
            raise ApiError(
                409, "OUT_OF_RANGE", f"this would take {name or 'a value'} of {model.name} {bound}"
            )
        return self._instance(await self._writes.update(locked, {field: value}))

    async def delete(self, key: Any, *, hard: bool = False) -> None:
        """With `hard`, the row leaves its table even if the model deletes softly, or has done so already."""
        writes, parsed = self._writes, self._key(key)
        locked = await (writes.lock_to_erase(parsed) if hard else writes.lock(Operation.DELETE, parsed))
        await writes.delete(locked, erase=hard)

    async def _visibility(self, operation: Operation, **touched: Any) -> Visibility:
        return (
            await visibility_of(self._ctx, self._entry, operation, **touched)
            if self._writes.scoped
            else UNSCOPED
        )

    async def _read(self, operation: Operation, selection: Selection, work: Callable[[Reader], T]) -> T:
        visibility = await self._visibility(operation, reached=reached_in_all(Query(selection, 1)))
        return await self._call.unit(self._entry).run(
            lambda db: work(Reader(db, visibility, self._entry.limits))
        )

    def _selection(self, include: Sequence[str]) -> Selection:
        root = Selection(self._entry.model)
        for path in [include] if isinstance(include, str) else include:
            selection = root
            for name in path.split("."):
                model = selection.model
                if name not in model.relations:
                    raise KeyError(f"{model.name} has no relation {name!r}; {hint(name, model.relations)}")
                selection = selection.include(model.relations[name])
        return root

    def _key(self, key: Any) -> Key:
        return parse_key(self._entry.model, key if isinstance(key, tuple) else (key,))

    def _instance(self, row: Row) -> M:
        instance: M = detached_instance(self._entry.model, row)
        return instance
