"""The description of a model that every other layer reads."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import Any, Literal, TypeVar

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from sqlalchemy import Column, ColumnElement, FromClause
from sqlalchemy.dialects.postgresql import TSVECTOR
from sqlalchemy.orm import Mapper, RelationshipProperty

from fastapi_maniflex._compat.pydantic import decorators_of
from fastapi_maniflex.model.locales import LocaleMode, LocaleRules, Translated
from fastapi_maniflex.model.markers import Marker, former_names_in
from fastapi_maniflex.model.types.codec import ColumnCodec

M = TypeVar("M", bound=Marker)

# A row's primary key, with one value for each key column.
Key = tuple[Any, ...]
# Identifies a registration: by its class, or by the class and a name if the class was registered before.
ResourceId = type[Any] | tuple[type[Any], str]
# Returns the JSON key for an attribute that has no alias.
AliasGenerator = Callable[[str], str]

# The keys under which a row carries the sizes of its relations, and the many-to-many link that led to it.
COUNTS_KEY = "_counts"
LINK_KEY = "_link"
# The key under which a row carries the relations that were loaded for its computed fields. It is never shown.
LOADED_KEY = "_loaded"
# The key for the names of computed fields that are expected to fail, as the caller may not read enough.
RESTRICTED_KEY = "_restricted"


@dataclass(eq=False)
class Sources:
    """The registered models, and the fields of theirs, that a piece of the app's SQL reads."""

    # Whether the app has turned off the access rules and scopes of those models.
    unscoped: bool = False
    # The tables of all the models that the SQL reads.
    tables: tuple[str, ...] = ()
    # The models and fields whose access rules apply. Both are empty if `unscoped` is set.
    models: "tuple[ModelSpec, ...]" = ()
    fields: "tuple[tuple[ModelSpec, FieldSpec], ...]" = ()
    sql: Any = None
    # Whether the SQL lasts for one request only, so that nothing built from it is worth caching.
    is_one_off: bool = False


@dataclass(eq=False, kw_only=True)
class FieldSpec:
    """One field of a model, and its column.

    The field is called `name` in Python code, `public_name` in responses, and `column.name` in SQL.
    """

    name: str
    public_name: str
    # The keys that a request body may use for the field. OpenAPI documents the first.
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
    # Whether creating a row fails without a value.
    required: bool
    # A unique number, which keeps the names of different fields' bind parameters apart.
    serial: int = field(default_factory=count().__next__)
    translated: Translated | None = None
    # Set for a named SQL expression, whose `attribute` is that expression and whose column is in no table.
    sources: "Sources | None" = None
    # Whether responses have this 64-bit integer as a string.
    is_shown_as_text: bool = False
    # Whether a SQLite column has times whose text does not sort in time order. None until that is checked.
    has_foreign_times: bool | None = None

    @property
    def former_names(self) -> tuple[str, ...]:
        """The attribute and column names that the field had, according to `RenamedFrom`."""
        return former_names_in(self.markers)

    def marker(self, marker_type: type[M]) -> M | None:
        """Return the field's first marker of this class, or None."""
        return next((marker for marker in self.markers if isinstance(marker, marker_type)), None)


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
    # The nested classes in which the source's own response classes show the related rows. None if any may.
    shown_as: "list[ResponseSchema] | None" = None
    # For a registered link model with columns of its own: the relation from a related row to its link.
    to_link: "Relation | None" = None


@dataclass(frozen=True, slots=True)
class RelationRead:
    """A relation that a computed field reads, with the fields and relations that it reads there."""

    relation: Relation
    fields: frozenset[str]
    nested: "tuple[RelationRead, ...]"


@dataclass(eq=False, kw_only=True)
class Reference:
    """A foreign key: fields whose values must identify a row of the referenced table."""

    fields: tuple[FieldSpec, ...]
    remote: tuple[Column[Any], ...]
    # None when the table has no registered model.
    target: "ModelSpec | None"
    # Whether the database has a constraint for it, and whether that is checked only at commit.
    enforced: bool
    deferred: bool
    # The constraint's ON DELETE action in upper case, such as "SET NULL".
    on_delete: str | None = None


@dataclass(frozen=True, slots=True)
class Dependent:
    """A foreign key from `child` to `parent`, and what deleting a parent row does to its children."""

    child: "ModelSpec"
    fields: tuple[FieldSpec, ...]
    parent: "ModelSpec"
    remote: tuple[FieldSpec, ...]
    rule: Literal["CASCADE", "SET NULL", "RESTRICT"]
    # Whether the child is the link model of a many-to-many relation.
    is_link: bool


@dataclass(frozen=True, eq=False, slots=True)
class OrmLink:
    """A many-to-many link table whose rows the ORM deletes along with a row, but the database does not."""

    table: Any
    # The link table's columns, and the fields of the deleted row that they refer to.
    columns: tuple[Column[Any], ...]
    fields: tuple[FieldSpec, ...]


@dataclass(eq=False, kw_only=True)
class ComputedFunction:
    """A response field whose values come from one of the app's functions."""

    name: str
    public_name: str
    function: Callable[..., Awaitable[Any]]
    is_batch: bool
    # The type of one row's value, even if the function takes a batch of rows.
    annotation: Any
    to_json: Callable[[Any], Any]


@dataclass(frozen=True, slots=True)
class QuerySource:
    """The query that a model reads in place of a table."""

    query: Any
    sources: Sources


@dataclass(frozen=True, slots=True)
class SearchIndex:
    """A model's `Searchable` fields, and the PostgreSQL text search configuration that they use."""

    fields: tuple[FieldSpec, ...]
    language: str

    @property
    def is_vector(self) -> bool:
        """Whether the one field is the app's own `tsvector` column, which needs no index of the library's."""
        return is_text_vector(self.fields[0])


def is_text_vector(spec: FieldSpec) -> bool:
    return isinstance(spec.codec.sql_type, TSVECTOR)


@dataclass(eq=False)
class ResponseSchema:
    """One of the app's response classes, matched to a model. Its maps are by the model's attribute names."""

    cls: type[BaseModel]
    # The class's own name for each of its fields.
    field_names: dict[str, str] = field(default_factory=dict)
    # The JSON key of everything that the class shows, including its computed fields.
    keys: dict[str, str] = field(default_factory=dict)
    # The class of each relation's rows. None stands for the related table class.
    nested: "dict[Relation, ResponseSchema | None]" = field(default_factory=dict)
    # What each computed field that the class shows reads of other models.
    relation_reads: dict[str, tuple[RelationRead, ...]] = field(default_factory=dict)

    @property
    def shown_relations(self) -> list[Relation]:
        """The nested relations that the class dumps, which leaves out those with `exclude=True`."""
        return [relation for relation in self.nested if relation.name in self.keys]


# A sort order, as (field, descending) pairs.
Order = tuple[tuple[FieldSpec, bool], ...]


@dataclass(eq=False, kw_only=True)
class ModelSpec:
    """Everything that the library knows about one model.

    `describe` creates it from the class. The relations and the settings of features are filled in later,
    during set-up.
    """

    cls: type[Any]
    # The class that declares the fields to pydantic. It is `cls`, unless that is a plain SQLAlchemy class.
    pydantic_class: type[BaseModel]
    name: str
    resource_id: ResourceId
    # Set if the class was registered before. That registration's model is the one that relations lead to.
    first: "ModelSpec | None" = None
    mapper: Mapper[Any]
    fields: dict[str, FieldSpec]
    key: tuple[FieldSpec, ...]
    # The name of each key field's path parameter.
    key_parameters: dict[FieldSpec, str] = field(default_factory=dict)
    deletion_mark: FieldSpec | None
    # The public names of the class's pydantic computed fields, by attribute name.
    computed: dict[str, str]
    computed_markers: dict[str, tuple[Marker, ...]]
    alias_generator: AliasGenerator = str
    # The markers that `fields={"*": ...}` gives to every field that can take them.
    wildcard: tuple[Marker, ...] = ()
    # The same relations, by attribute name and by public name.
    relations: dict[str, Relation] = field(default_factory=dict)
    public_relations: dict[str, Relation] = field(default_factory=dict)
    references: list[Reference] = field(default_factory=list)
    # The link models whose rows can come with this model's, under `LINK_KEY`.
    link_models: "list[ModelSpec]" = field(default_factory=list)
    expressions: dict[str, FieldSpec] = field(default_factory=dict)
    computed_functions: dict[str, ComputedFunction] = field(default_factory=dict)
    # What each computed field reads of other models, where no response class applies.
    relation_reads: dict[str, tuple[RelationRead, ...]] = field(default_factory=dict)
    # The class that limits all output, and every class that shows this model's rows anywhere.
    read_schema: ResponseSchema | None = None
    response_schemas: list[ResponseSchema] = field(default_factory=list)
    view: QuerySource | None = None
    search: SearchIndex | None = None
    locales: LocaleRules = field(default_factory=LocaleRules)
    default_order: Order = ()
    cursor_order: Order = ()
    transforms: dict[str, Callable[[Any], Any]] = field(default_factory=dict)
    # For each upload field that responses show as a URL, the function that turns a file key into that URL.
    url_builders: dict[str, Callable[[Any], Any]] = field(default_factory=dict)
    # The fields of each unique index that the `Table` object does not know of, by index name.
    raw_indexes: dict[str, tuple[FieldSpec, ...]] = field(default_factory=dict)
    # The foreign keys with a deletion rule that point to this model, and those that point from it.
    dependents: list[Dependent] = field(default_factory=list)
    depends_on: list[Dependent] = field(default_factory=list)
    orm_links: list[OrmLink] = field(default_factory=list)
    # Whether any write rule must be called for each row that is written.
    has_write_rules: bool = False
    # Whether responses have an ETag.
    has_etag: bool = False
    is_restorable: bool = False

    @property
    def primary(self) -> "ModelSpec":
        """The model of the class's first registration, which stands for the table."""
        return self.first or self

    @cached_property
    def tables(self) -> tuple[Any, ...]:
        """The tables that hold a row, with that of the key first. Only joined inheritance has several."""
        return tuple(dict.fromkeys([self.key[0].column.table, *self.mapper.tables]))

    @property
    def table(self) -> Any:
        """The table of the primary key, which all the classes of an inheritance hierarchy share."""
        return self.tables[0]

    @cached_property
    def public_fields(self) -> dict[str, FieldSpec]:
        """The fields and named SQL expressions by public name, including those that clients may not read."""
        return {spec.public_name: spec for spec in (*self.fields.values(), *self.expressions.values())}

    @cached_property
    def translated(self) -> tuple[FieldSpec, ...]:
        return tuple(spec for spec in self.fields.values() if spec.translated)

    @property
    def reads_relations(self) -> bool:
        """Whether any computed field, of the model or of a response class, reads another model."""
        return bool(self.relation_reads or any(schema.relation_reads for schema in self.response_schemas))

    def add_expression(self, spec: FieldSpec) -> None:
        self.expressions[spec.name] = self.public_fields[spec.public_name] = spec

    def computed_names(self, schema: ResponseSchema | None = None) -> dict[str, str]:
        """Return the public names of the fields that Python computes, by attribute name."""
        if schema := schema or self.read_schema:
            others = {*self.fields, *self.expressions, *self.relations, *self.companions()}
            return {name: key for name, key in schema.keys.items() if name not in others}
        return self.computed | {name: spec.public_name for name, spec in self.computed_functions.items()}

    def mode_of(self, spec: FieldSpec) -> LocaleMode:
        """Return a translated field's locale mode: the field's own, or else the model's."""
        return (spec.translated and spec.translated.mode) or self.locales.mode

    def companions(self) -> dict[str, FieldSpec]:
        """Return the translated fields in "split" mode, by companion key."""
        split = [spec for spec in self.translated if self.mode_of(spec) == "split"]
        return {self.companion_of(spec): spec for spec in split}

    def companion_of(self, spec: FieldSpec) -> str:
        """Return a field's companion key, such as `title_i18n`, which holds all of its translations."""
        return spec.public_name + self.alias_generator(f"x{self.locales.suffix}")[1:]

    @cached_property
    def runs_code_on_output(self) -> bool:
        """Whether the class's own code sees the row while it is serialized, and so may read any field."""
        declared = decorators_of(self.pydantic_class)
        return bool(declared.computed_fields or declared.field_serializers or declared.model_serializers)

    def fields_on(self, columns: Iterable[ColumnElement[Any]]) -> tuple[FieldSpec, ...]:
        """Return the fields that map these columns, or an empty tuple if any column has no field."""
        by_column: dict[Any, FieldSpec] = {spec.column: spec for spec in self.fields.values()}
        if self.mapper.inherits is not None:
            # With joined inheritance, each table has a copy of the key.
            for mapper in self.mapper.iterate_to_root():
                by_column |= {
                    mapper.columns[name]: spec for name, spec in self.fields.items() if name in mapper.columns
                }
        specs = [by_column.get(column) for column in columns]
        return tuple(spec for spec in specs if spec) if all(specs) else ()
