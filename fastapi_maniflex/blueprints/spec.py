"""A blueprint, as it was read."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

TENANT_FIELD = "tenant_id"


@dataclass(eq=False, kw_only=True)
class Field:
    name: str
    line: int
    type: str
    required: bool = False
    unique: bool = False
    # An owner's or a tenant's column that the blueprint does not list.
    is_implied: bool = False
    default: Any = None
    min: int | float | Decimal | None = None
    max: int | float | Decimal | None = None
    decimal_places: int = 2
    values: list[str] = field(default_factory=list)
    to: str | None = None
    many: bool = False
    via: str | None = None
    # The lines of its keys.
    lines: dict[str, int] = field(default_factory=dict)
    target: "Entity | None" = None
    # The other end of a relation that both entities list.
    inverse: "Field | None" = None

    @property
    def is_nullable(self) -> bool:
        return not self.required and self.default is None


@dataclass(eq=False, kw_only=True)
class Entity:
    name: str
    line: int
    table: str
    fields: list[Field]
    soft_delete: bool
    multi_tenant: bool
    owner_field: str | None
    # Operation to permission.
    access: dict[str, str]
    # Also if every permission is blank, which asks for a login alone.
    has_access: bool
    crud: bool
    mcp: bool

    @property
    def columns(self) -> list[Field]:
        return [each for each in self.fields if not each.many]

    @property
    def is_scoped(self) -> bool:
        return self.multi_tenant or self.owner_field is not None

    def keys_to(self, target: "Entity") -> list[Field]:
        return [each for each in self.columns if each.target is target]


@dataclass(kw_only=True)
class Blueprint:
    title: str | None
    output_dir: str | None
    api_prefix: str | None
    entities: list[Entity]

    @property
    def has_login(self) -> bool:
        return any(each.is_scoped or each.has_access for each in self.entities)

    @property
    def has_uploads(self) -> bool:
        return any(each.type in ("image", "file") for entity in self.entities for each in entity.fields)

    @property
    def has_mcp(self) -> bool:
        return any(each.mcp for each in self.entities)
