"""The data classes of a parsed blueprint."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

TENANT_FIELD = "tenant_id"


@dataclass(eq=False, kw_only=True)
class Field:
    """One field of an entity: a column, or the "many" side of a relation."""

    name: str
    line: int
    type: str
    required: bool = False
    unique: bool = False
    # Whether this is an owner or tenant column that was added because the blueprint does not list it.
    is_implied: bool = False
    default: Any = None
    min: int | float | Decimal | None = None
    max: int | float | Decimal | None = None
    decimal_places: int = 2
    values: list[str] = field(default_factory=list)
    to: str | None = None
    many: bool = False
    via: str | None = None
    # The line number of each of the field's YAML keys.
    lines: dict[str, int] = field(default_factory=dict)
    target: "Entity | None" = None
    # The other end of a relation that both entities list.
    inverse: "Field | None" = None

    @property
    def is_nullable(self) -> bool:
        return not self.required and self.default is None


@dataclass(eq=False, kw_only=True)
class Entity:
    """One entity of a blueprint, which becomes a table and its routes."""

    name: str
    line: int
    table: str
    fields: list[Field]
    soft_delete: bool
    multi_tenant: bool
    owner_field: str | None
    # The permission that each operation requires.
    access: dict[str, str]
    # Whether the entity has an `access` key. With only blank permissions, it requires just authentication.
    has_access: bool
    crud: bool
    batch: bool
    events: bool
    mcp: bool

    @property
    def columns(self) -> list[Field]:
        return [field for field in self.fields if not field.many]

    @property
    def is_scoped(self) -> bool:
        return self.multi_tenant or self.owner_field is not None

    def keys_to(self, target: "Entity") -> list[Field]:
        """Return this entity's foreign keys to `target`."""
        return [column for column in self.columns if column.target is target]


@dataclass(kw_only=True)
class Blueprint:
    """A whole blueprint: the app's options and its entities."""

    title: str | None
    output_dir: str | None
    api_prefix: str | None
    entities: list[Entity]

    @property
    def has_auth(self) -> bool:
        return any(entity.is_scoped or entity.has_access for entity in self.entities)

    @property
    def has_uploads(self) -> bool:
        return any(field.type in ("image", "file") for entity in self.entities for field in entity.fields)

    @property
    def has_mcp(self) -> bool:
        return any(entity.mcp for entity in self.entities)

    @property
    def has_events(self) -> bool:
        return any(entity.events for entity in self.entities)
