"""`Repository`: typed access to a registered model from the app's own code."""

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any, Generic, Protocol, Self, TypeVar

from fastapi_maniflex.db.read.aggregates import aggregate
from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.read.trees import TreeWalk, walk_tree
from fastapi_maniflex.db.sql.where import Criteria
from fastapi_maniflex.db.write.writer import LockedRow
from fastapi_maniflex.errors import ApiError, hint, invalid_query
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.relations import parent_reference
from fastapi_maniflex.model.rows import Row, detached_instance
from fastapi_maniflex.model.spec import Key
from fastapi_maniflex.model.types.kinds import NUMBERS
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.query.aggregates import add_aggregation
from fastapi_maniflex.query.fields import FieldResolver
from fastapi_maniflex.query.query import NO_LIMIT, Query, Selection
from fastapi_maniflex.query.values import parse_key

M = TypeVar("M")
T = TypeVar("T")


class RepositoryBackend(Protocol):
    """Reads and writes one model's rows for a caller. `RowStore` implements and documents it."""

    resource: CompiledResource

    def copy(self, **options: bool) -> Self: ...
    def field_resolver(self) -> FieldResolver: ...
    async def read(self, operation: Operation, query: Query, work: Callable[[Reader], T]) -> T: ...
    async def lock(self, operation: Operation, key: Key, *, or_deleted: bool = False) -> LockedRow: ...
    async def create(self, values: Mapping[str, Any]) -> Row: ...
    async def update(self, locked: LockedRow, values: Mapping[str, Any]) -> Row: ...
    async def update_by_key(self, key: Key, values: Mapping[str, Any]) -> Row: ...
    async def delete(self, locked: LockedRow, *, erase: bool = False) -> None: ...


class Repository(Generic[M]):
    """Reads and writes a registered model. Get one with `ctx.repo(Model)`.

    The instances that it returns are copies that belong to no session. Writes are validated like a client's,
    but may set read-only, hidden and immutable fields, and run no hooks. A failure raises `ApiError`.
    """

    def __init__(self, backend: RepositoryBackend) -> None:
        self._backend = backend
        self._model = backend.resource.model

    def unscoped(self) -> Self:
        """Return the same repository over every owner's and tenant's rows."""
        return type(self)(self._backend.copy(scoped=False))

    def unchecked(self) -> Self:
        """Return the same repository without the model's write rules, such as a lock or a workflow."""
        return type(self)(self._backend.copy(checked=False))

    async def list(
        self,
        *where: Any,
        order_by: Sequence[Any] = (),
        include: Sequence[str] = (),
        limit: int | None = None,
        offset: int = 0,
    ) -> Sequence[M]:
        """Return the rows that meet SQLAlchemy conditions, as in `list(Task.done == False)`."""
        # These often come straight from an action's parameters.
        for name, value in ("limit", limit or 0), ("offset", offset):
            if not 0 <= value <= NO_LIMIT:
                raise invalid_query(f"{name} should be between 0 and {NO_LIMIT}")
        query = self._query(include)
        query.limit = NO_LIMIT if limit is None else limit
        query.skip = offset
        query.count = False
        criteria = Criteria(where, order_by if isinstance(order_by, Sequence) else [order_by])
        page = await self._backend.read(Operation.LIST, query, lambda reader: reader.page(query, criteria))
        return [self._instance(row) for row in page.rows]

    async def count(self, *where: Any) -> int:
        """Return how many rows meet SQLAlchemy conditions."""
        query = self._query()
        criteria = Criteria(where)
        return await self._backend.read(Operation.LIST, query, lambda reader: reader.count(query, criteria))

    async def aggregate(
        self,
        *where: Any,
        select: Sequence[Mapping[str, Any]] = (),
        group_by: Sequence[str] = (),
        timezone: str = "UTC",
        having: Sequence[Mapping[str, Any]] = (),
        order_by: Sequence[Mapping[str, Any]] = (),
        limit: int | None = None,
    ) -> Sequence[Row]:
        """Group and measure rows as `GET /aggregate` does. Any field will do, by attribute name."""
        query = self._query()
        spec = {"select": select, "group_by": group_by, "having": having, "order_by": order_by}
        aggregation = add_aggregation(
            query, {**spec, "limit": limit, "timezone": timezone}, self._backend.field_resolver()
        )

        def work(reader: Reader) -> Sequence[Row]:
            return aggregate(
                reader.db, reader.visibility, query, aggregation, reader.limits, Criteria(where)
            ).rows

        return await self._backend.read(Operation.LIST, query, work)

    async def descendants(
        self, key: Any, *where: Any, depth: int = 100, parent: str | None = None
    ) -> Sequence[tuple[M, int]]:
        """Return a row and those beneath it in a tree, each with its depth, nearest first."""
        return await self._walk(key, where, depth, parent, upward=False)

    async def ancestors(
        self, key: Any, *where: Any, depth: int = 100, parent: str | None = None
    ) -> Sequence[tuple[M, int]]:
        """Return a row, its parent and so on, each with its distance."""
        return await self._walk(key, where, depth, parent, upward=True)

    async def read(self, key: Any, *, include: Sequence[str] = ()) -> M:
        """Return one row by its primary key."""
        query = self._query(include)
        parsed = self._key(key)
        page = await self._backend.read(
            Operation.READ, query, lambda reader: reader.row(query.selection, parsed)
        )
        return self._instance(page.rows[0])

    async def lock(self, key: Any) -> M:
        """Read a row and keep other writers off it until the request ends."""
        return self._instance((await self._backend.lock(Operation.READ, self._key(key))).row)

    async def create(self, values: Mapping[str, Any]) -> M:
        """Insert a row, and return it as it is stored."""
        return self._instance(await self._backend.create(values))

    async def update(self, key: Any, values: Mapping[str, Any]) -> M:
        """Change some fields of a row, and return it as it is stored."""
        return self._instance(await self._backend.update_by_key(self._key(key), values))

    async def increment(
        self, key: Any, field: str, by: Any = 1, *, minimum: Any = None, maximum: Any = None
    ) -> M:
        """Add to a number under the row's lock. Passing the bound that it moves towards raises 409."""
        model = self._model
        numbers = {name: spec for name, spec in model.fields.items() if spec.codec.kind in NUMBERS}
        if field not in numbers:
            raise KeyError(f"{model.name} has no numeric field {field!r}; {hint(field, numbers)}")
        locked = await self._backend.lock(Operation.UPDATE, self._key(key))
        if isinstance(locked.row[field], Decimal) or numbers[field].codec.python_type is Decimal:
            by, minimum, maximum = (None if n is None else Decimal(str(n)) for n in (by, minimum, maximum))
        value = (locked.row[field] or 0) + by
        is_below = by < 0 and minimum is not None and value < minimum
        is_above = by > 0 and maximum is not None and value > maximum
        if is_below or is_above:
            name = error_name(numbers[field]) or "a value"
            side = "below" if is_below else "above"
            raise ApiError(409, "OUT_OF_RANGE", f"this would take {name} of {model.name} {side} its limit")
        return self._instance(await self._backend.update(locked, {field: value}))

    async def delete(self, key: Any, *, hard: bool = False) -> None:
        """Delete a row. `hard` removes it from its table even if it would be, or has been, soft-deleted."""
        locked = await self._backend.lock(Operation.DELETE, self._key(key), or_deleted=hard)
        await self._backend.delete(locked, erase=hard)

    async def _walk(
        self, key: Any, where: Sequence[Any], depth: int, parent: str | None, *, upward: bool
    ) -> Sequence[tuple[M, int]]:
        max_rows = self._backend.resource.limits.tree_rows
        tree = TreeWalk(
            model=self._model,
            to_parent=parent_reference(self._model, parent),
            start=self._key(key),
            upward=upward,
            depth=min(depth, max_rows),
            where=where,
        )
        rows = await self._backend.read(
            Operation.LIST,
            self._query(),
            lambda reader: walk_tree(reader.db, reader.visibility, tree, reader.limits),
        )
        return [(self._instance(row), distance) for row, distance in rows]

    def _query(self, include: Sequence[str] = ()) -> Query:
        """Return a query for all rows, with the relations at these dotted paths."""
        root = Selection(self._model)
        paths = [include] if isinstance(include, str) else include
        for path in paths:
            selection = root
            for name in path.split("."):
                model = selection.model
                if name not in model.relations:
                    raise KeyError(f"{model.name} has no relation {name!r}; {hint(name, model.relations)}")
                selection = selection.include(model.relations[name])
        return Query(root, NO_LIMIT)

    def _key(self, key: Any) -> Key:
        return parse_key(self._model, key if isinstance(key, tuple) else (key,))

    def _instance(self, row: Row) -> M:
        instance: M = detached_instance(self._model, row)
        return instance
