"""The description of a model that every other layer reads."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import Any, Literal, TypeVar

from pydantic.fields import FieldInfo
from sqlalchemy import Column, ColumnElement, FromClause
from sqlalchemy.orm import Mapper, RelationshipProperty
from sqlmodel import SQLModel

from fastapi_maniflex.model.locales import LocaleRules, Mode, Translated
from fastapi_maniflex.model.markers import Marker
from fastapi_maniflex.model.types.codec import ColumnCodec

M = TypeVar("M", bound=Marker)

Key = tuple[Any, ...]
# Gives the name in JSON of an attribute that has no alias.
AliasGenerator = Callable[[str], str]


@dataclass(eq=False)
class Sources:
    """The registered models, and the fields of theirs, that a piece of the app's SQL reads."""

    # Set where the app has lifted their rules.
    unscoped: bool = False
    # The tables of all the models that it reads, and the models whose rules apply.
    tables: tuple[str, ...] = ()
    models: "tuple[ModelSpec, ...]" = ()
    fields: "tuple[tuple[ModelSpec, FieldSpec], ...]" = ()
    # Set where it lasts for one request, so that nothing which is made from it is worth keeping.
    is_one_off: bool = False


@dataclass(eq=False, kw_only=True)
class FieldSpec:
    """One column. Code calls it `name`, replies call it `public_name`, and SQL `column.name`."""

    name: str
    public_name: str
    # What a body may call it. The first is the one that is documented.
    input_names: tuple[str, ...]
    info: FieldInfo
    column: Column[Any]
    attribute: Any
    codec: ColumnCodec
    markers: tuple[Marker, ...]
    is_key: bool
    readable: bool
    writable: bool
    immutable: bool
    filterable: bool
    sortable: bool
    # Whether the database supplies a value when the row has none.
    database_default: bool
    # Whether a new row fails without a value.
    required: bool
    # Tells this field from every other in a statement's parameter names.
    serial: int = field(default_factory=count().__next__)
    translated: Translated | None = None
    # Set for a named SQL expression, whose `attribute` is that expression and whose column is in no table.
    sources: "Sources | None" = None

    def marker(self, kind: type[M]) -> M | None:
        return next((marker for marker in self.markers if isinstance(marker, kind)), None)


@dataclass(eq=False, kw_only=True)
class Relation:
    """A declared relationship between two registered models."""

    name: str
    public_name: str
    source: "ModelSpec"
    target: "ModelSpec"
    to_many: bool
    property: RelationshipProperty[Any]
    # The source's fields that identify its related rows.
    local: tuple[FieldSpec, ...]
    # The columns, of the target or of the link table, that equal them. Empty for a custom join.
    remote: tuple[ColumnElement[Any], ...]
    link_table: FromClause | None
    link: "ModelSpec | None"


@dataclass(eq=False, kw_only=True)
class Reference:
    """A foreign key: fields whose values must name a row of another table."""

    fields: tuple[FieldSpec, ...]
    remote: tuple[Column[Any], ...]
    # None when the table has no registered model.
    target: "ModelSpec | None"
    # Whether the database checks it, and does so at once rather than at commit.
    enforced: bool
    deferred: bool
    # As SQL spells it.
    on_delete: str | None = None


@dataclass(frozen=True, slots=True)
class Dependent:
    """A foreign key with a rule for deletion, seen from the rows that it names."""

    child: "ModelSpec"
    fields: tuple[FieldSpec, ...]
    parent: "ModelSpec"
    remote: tuple[FieldSpec, ...]
    rule: Literal["CASCADE", "SET NULL", "RESTRICT"]
    is_link: bool


@dataclass(eq=False, kw_only=True)
class ComputedFunction:
    """A field whose values a function of the app's supplies."""

    name: str
    public_name: str
    function: Callable[..., Awaitable[Any]]
    is_batch: bool
    # Of one row's value.
    annotation: Any
    to_json: Callable[[Any], Any]


@dataclass(frozen=True, slots=True)
class View:
    """The query that a model reads in place of a table."""

    query: Any
    sources: Sources


@dataclass(frozen=True, slots=True)
class SearchIndex:
    fields: tuple[FieldSpec, ...]
    language: str


# Fields, each with whether it is descending.
Order = tuple[tuple[FieldSpec, bool], ...]


@dataclass(eq=False, kw_only=True)
class ModelSpec:
    cls: type[SQLModel]
    mapper: Mapper[Any]
    fields: dict[str, FieldSpec]
    key: tuple[FieldSpec, ...]
    deletion_mark: FieldSpec | None
    # Attribute name to public name.
    computed: dict[str, str]
    computed_markers: dict[str, tuple[Marker, ...]]
    alias_generator: AliasGenerator = str
    # By attribute name, and by public name.
    relations: dict[str, Relation] = field(default_factory=dict)
    public_relations: dict[str, Relation] = field(default_factory=dict)
    references: list[Reference] = field(default_factory=list)
    expressions: dict[str, FieldSpec] = field(default_factory=dict)
    computed_functions: dict[str, ComputedFunction] = field(default_factory=dict)
    view: View | None = None
    search: SearchIndex | None = None
    locales: LocaleRules = field(default_factory=LocaleRules)
    default_order: Order = ()
    cursor_order: Order = ()
    transforms: dict[str, Callable[[Any], Any]] = field(default_factory=dict)
    # For upload fields that replies show as addresses: what gives one from a key.
    addresses: dict[str, Callable[[Any], Any]] = field(default_factory=dict)
    # The fields of the unique indexes that the table does not know of, by name.
    raw_indexes: dict[str, tuple[FieldSpec, ...]] = field(default_factory=dict)
    dependents: list[Dependent] = field(default_factory=list)
    depends_on: list[Dependent] = field(default_factory=list)
    # Whether anything must be told of each row that is written, and whether replies have an ETag.
    has_write_rules: bool = False
    has_etag: bool = False
    is_restorable: bool = False

    @property
    def name(self) -> str:
        return self.cls.__name__

    @cached_property
    def public_fields(self) -> dict[str, FieldSpec]:
        return {spec.public_name: spec for spec in (*self.fields.values(), *self.expressions.values())}

    @cached_property
    def translated(self) -> tuple[FieldSpec, ...]:
        return tuple(spec for spec in self.fields.values() if spec.translated)

    def add_expression(self, spec: FieldSpec) -> None:
        self.expressions[spec.name] = self.public_fields[spec.public_name] = spec

    def derived(self) -> dict[str, str]:
        """The public names of the fields that Python computes, by attribute name."""
        return self.computed | {name: each.public_name for name, each in self.computed_functions.items()}

    def mode_of(self, spec: FieldSpec) -> Mode:
        return (spec.translated and spec.translated.mode) or self.locales.mode

    def companions(self) -> dict[str, FieldSpec]:
        """The translated fields that replies also give whole, by the key that holds the map."""
        split = [spec for spec in self.translated if self.mode_of(spec) == "split"]
        return {self.companion_of(spec): spec for spec in split}

    def companion_of(self, spec: FieldSpec) -> str:
        return spec.public_name + self.alias_generator(f"x{self.locales.suffix}")[1:]

    @cached_property
    def runs_code_on_output(self) -> bool:
        """Whether the class's own code sees the row while it is serialised, and may read any field."""
        declared = self.cls.__pydantic_decorators__
        return bool(declared.computed_fields or declared.field_serializers or declared.model_serializers)

    def fields_on(self, columns: Iterable[ColumnElement[Any]]) -> tuple[FieldSpec, ...]:
        """The fields that map these columns, or nothing if one of them has no field."""
        by_column: dict[Any, FieldSpec] = {spec.column: spec for spec in self.fields.values()}
        found = [by_column.get(column) for column in columns]
        return tuple(spec for spec in found if spec) if all(found) else ()
