"""Builds a `ModelSpec` from a table class, and checks its fields, markers and search settings.

Relationships are left to `relations.connect`. Configuring them here would fail permanently if a related
class were not imported yet.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from sqlalchemy.orm import Mapper

from fastapi_maniflex._compat.pydantic import check_pydantic, decorators_of
from fastapi_maniflex._compat.sqlmodel import check_sqlmodel
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.model.attributes import add_sql_attribute, needs_sql, requested_types
from fastapi_maniflex.model.declarative import mapper_of, pydantic_class, stored_column
from fastapi_maniflex.model.implied_markers import WILDCARD, marker_for, wildcard_problems
from fastapi_maniflex.model.locales import Translated, translated_marker
from fastapi_maniflex.model.markers import (
    DeletionMark,
    Encrypted,
    Filterable,
    Hidden,
    Immutable,
    Marker,
    ReadOnly,
    RenamedFrom,
    Scheduled,
    Searchable,
    Sortable,
    Upload,
    WriteOnly,
    as_marker,
)
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.query_models import describe_view
from fastapi_maniflex.model.spec import AliasGenerator, FieldSpec, ModelSpec, SearchIndex, is_text_vector
from fastapi_maniflex.model.types.annotations import metadata_of, return_type
from fastapi_maniflex.model.types.codec import field_codec
from fastapi_maniflex.model.types.forward_references import complete_class
from fastapi_maniflex.model.types.kinds import UNORDERED, Kind
from fastapi_maniflex.model.types.members import nested_members

ExtraMarkers = Mapping[str, Sequence[Marker | type[Marker]]]
# The text search configurations that come with PostgreSQL 17.
_LANGUAGES = frozenset(
    {"arabic", "armenian", "basque", "catalan", "danish", "dutch", "english", "finnish", "french", "german"}
    | {"greek", "hindi", "hungarian", "indonesian", "irish", "italian", "lithuanian", "nepali", "norwegian"}
    | {"portuguese", "romanian", "russian", "serbian", "simple", "spanish", "swedish", "tamil", "turkish"}
    | {"yiddish"}
)
# The markers that decide how a value is stored, and so hold for every registration of a class.
_STORAGE_MARKERS = (DeletionMark, Encrypted, RenamedFrom, Scheduled, Translated, Upload)
# The app's own configuration is named with its schema.
_CUSTOM_CONFIGURATION = re.compile(r"[a-z_][a-z0-9_]*\.[a-z_][a-z0-9_]*")


def describe(
    cls: type[Any], extra: ExtraMarkers, problems: list[str], alias_generator: AliasGenerator = str
) -> ModelSpec:
    """Build the `ModelSpec` of a table class, and add what is wrong with the class to `problems`.

    `extra` holds the markers from the `fields=` option, by field name.
    """
    if (mapper := mapper_of(cls)) is None:
        name = getattr(cls, "__name__", repr(cls))
        raise ConfigurationError(
            f"{name} is not a table: register a SQLModel class declared with table=True, "
            "or a class that SQLAlchemy maps"
        )
    in_python, in_sql = _requested_attributes(mapper, extra, problems)
    pydantic_cls = pydantic_class(mapper, in_python)
    complete_class(pydantic_cls)
    _check_dependencies(pydantic_cls)
    field_names = {*pydantic_cls.model_fields, *pydantic_cls.model_computed_fields, *in_sql}
    for name in extra.keys() - field_names - {WILDCARD}:
        problems.append(f"{cls.__name__}: fields= names no field {name!r}; {hint(name, field_names)}")

    specs = []
    for name, info in pydantic_cls.model_fields.items():
        field_problems: list[str] = []
        metadata = [*info.metadata, *metadata_of(info.annotation)]
        markers = _collect_markers(metadata, extra.get(name, ()), field_problems)
        specs.append(_describe_field(mapper, pydantic_cls, name, markers, alias_generator))
        field_problems += [*_marker_conflicts(specs[-1]), *_nested_marker_problems(info.annotation)]
        problems += [f"{cls.__name__}.{name}: {problem}" for problem in field_problems]

    computed_markers = {}
    for name, computed in pydantic_cls.model_computed_fields.items():
        field_problems = []
        metadata = metadata_of(return_type(computed))
        computed_markers[name] = _collect_markers(metadata, extra.get(name, ()), field_problems)
        field_problems += [
            f"{type(marker).__name__} does not apply to a computed field. Remove it"
            for marker in computed_markers[name]
            if not marker._applies_to_computed_fields
        ]
        problems += [f"{cls.__name__}.{name}: {problem}" for problem in field_problems]

    deletion_marks = [spec for spec in specs if spec.marker(DeletionMark)]
    if len(deletion_marks) > 1:
        names = " and ".join(spec.name for spec in deletion_marks)
        problems.append(f"{cls.__name__}: {names} both mark deletion. Keep one")
    # Responses list the key first and the deletion mark last, whatever the order of the base classes.
    specs.sort(key=lambda spec: (not spec.is_key, spec in deletion_marks))
    model = ModelSpec(
        cls=cls,
        pydantic_class=pydantic_cls,
        name=cls.__name__,
        resource_id=cls,
        mapper=mapper,
        fields={spec.name: spec for spec in specs},
        key=(),
        deletion_mark=deletion_marks[0] if deletion_marks else None,
        computed={
            name: info.alias or alias_generator(name)
            for name, info in pydantic_cls.model_computed_fields.items()
        },
        alias_generator=alias_generator,
        computed_markers=computed_markers,
    )
    model.key = model.fields_on(mapper.primary_key)
    if not model.key:
        raise ConfigurationError(f"{cls.__name__}: a primary key column has no field. Declare one for it")
    model.key_parameters = {field: field.name for field in model.key}
    name_counts = Counter([*(spec.public_name for spec in specs), *model.computed.values()])
    problems += [
        f"{cls.__name__}: two fields are called {name!r} in replies. Change one alias"
        for name, count in name_counts.items()
        if count > 1
    ]
    for name, markers in in_sql.items():
        add_sql_attribute(model, name, markers)
    problems += _rename_problems(model)
    model.view = describe_view(model, problems)
    model.wildcard = _collect_markers((), extra.get(WILDCARD, ()), problems)
    problems += wildcard_problems(model)
    model.search = _search_index(model, problems)
    return model


def _requested_attributes(
    mapper: Mapper[Any], extra: ExtraMarkers, problems: list[str]
) -> tuple[dict[str, Any], dict[str, tuple[Marker, ...]]]:
    """Sort the attributes of a plain class that `fields=` asks for, and that are no columns.

    Return the types of those that Python computes, and the markers of those that the database computes.
    """
    in_python = {}
    in_sql = {}
    for name, annotation in requested_types(mapper, extra).items():
        found: list[str] = []
        markers = _collect_markers(metadata_of(annotation), extra[name], found)
        if not needs_sql(mapper, name, markers):
            in_python[name] = annotation
            continue
        in_sql[name] = markers
        found += [
            f"{type(marker).__name__} does not apply to a computed field. Remove it"
            for marker in markers
            if not (marker._applies_to_computed_fields or isinstance(marker, Filterable | Sortable))
        ]
        problems += [f"{mapper.class_.__name__}.{name}: {problem}" for problem in found]
    return in_python, in_sql


def _check_dependencies(cls: type[BaseModel]) -> None:
    """Raise if the class cannot be served correctly with the installed pydantic and SQLModel."""
    check_pydantic()
    check_sqlmodel()
    # This raises for a kind of decorator that the library does not know.
    decorators_of(cls)
    for info in cls.model_fields.values():
        for nested, _, _ in nested_members(info.annotation):
            decorators_of(nested)


def _collect_markers(metadata: Sequence[Any], extra: Any, problems: list[str]) -> tuple[Marker, ...]:
    """Return one field's markers: those from `fields=` first, then those in its annotation."""

    def read(candidate: object) -> Marker | None:
        try:
            return as_marker(candidate)
        except TypeError:
            problems.append(f"{getattr(candidate, '__name__', candidate)} needs its arguments. Call it")
            return Marker()

    added = []
    for candidate in _as_list(extra):
        if marker := read(candidate):
            added.append(marker)
        else:
            problems.append(f"{candidate!r} in fields= is not a marker. Use one such as Filterable")
    declared = [marker for item in metadata if (marker := read(item))]
    if any(isinstance(marker, Hidden | WriteOnly) for marker in added):
        # `fields=` overrules the class, so that an app can hide a field of a class that it cannot edit.
        revealing = Filterable | Sortable | Searchable | ReadOnly
        declared = [marker for marker in declared if not isinstance(marker, revealing)]
    return (*added, *declared)


def _describe_field(
    mapper: Mapper[Any],
    pydantic_cls: type[BaseModel],
    name: str,
    markers: tuple[Marker, ...],
    alias_generator: AliasGenerator,
) -> FieldSpec:
    """Build one field's `FieldSpec` from its pydantic definition, its column and its markers."""

    def has(*marker_types: type[Marker]) -> bool:
        return any(isinstance(marker, marker_types) for marker in markers)

    info = pydantic_cls.model_fields[name]
    column = stored_column(mapper, name)
    is_key = any(column is part for part in mapper.primary_key)
    is_version = column is mapper.version_id_col
    has_insert_default = column.default is not None and getattr(column.default, "arg", True) is not None
    has_column_default = has_insert_default or column.server_default is not None
    database_default = has_column_default or column is column.table.autoincrement_column or is_version
    has_default = not info.is_required() and (info.default is not None or bool(column.nullable))
    is_generated_key = is_key and (info.default_factory is not None or (database_default and not has_default))
    if is_key and info.is_required() and column is column.table.autoincrement_column:
        # `id: int` with no default: the client may choose it, and the database will if it does not.
        is_generated_key = False
    is_always_identity = column.identity is not None and column.identity.always
    is_generated = is_generated_key or column.computed is not None or is_always_identity or is_version
    public_name = info.serialization_alias or info.alias or alias_generator(name)
    return FieldSpec(
        name=name,
        public_name=public_name,
        input_names=_input_names(pydantic_cls, name, info, public_name, alias_generator),
        info=info,
        column=column,
        attribute=getattr(mapper.class_, name),
        # An encrypted column takes the values of the type that it was declared with.
        codec=field_codec(getattr(column.type, "declared_type", column.type), info),
        markers=markers,
        is_key=is_key,
        readable=not (has(Hidden, WriteOnly) or info.exclude),
        writable=not (has(Hidden, ReadOnly, DeletionMark) or is_generated),
        immutable=has(Immutable) or is_key or bool(info.frozen),
        filterable=has(Filterable),
        sortable=has(Sortable),
        database_default=database_default,
        required=not (has_default or database_default),
        translated=translated_marker(markers),
    )


def _input_names(
    cls: type[BaseModel], name: str, info: FieldInfo, public_name: str, alias_generator: AliasGenerator
) -> tuple[str, ...]:
    """Return the keys that a request body may use for a field, with the documented one first."""
    if (alias := info.validation_alias or info.alias) is None:
        return tuple(dict.fromkeys([alias_generator(name), name, public_name]))
    names = [choice for choice in getattr(alias, "choices", [alias]) if isinstance(choice, str)]
    by_name = cls.model_config.get("validate_by_name") or cls.model_config.get("populate_by_name")
    if by_name or not names:
        names.append(name)
    # The public name is accepted too, so that a client can send a response body back.
    return tuple(dict.fromkeys([*names, public_name]))


def _marker_conflicts(spec: FieldSpec) -> list[str]:
    """Return a problem for each marker that conflicts with another marker or with the column's type."""
    problems = []
    kind = spec.codec.kind
    if not spec.readable and (spec.filterable or spec.sortable):
        problems.append(
            "filtering or sorting would reveal a value that clients may not read. Remove one marker"
        )
    if spec.marker(ReadOnly) and spec.marker(WriteOnly):
        problems.append("it is both ReadOnly and WriteOnly. Use Hidden for a field that is neither")
    if spec.translated and (kind is not Kind.JSON or spec.codec.has_custom_type):
        problems.append("translations need a JSON column. Declare it as LocaleString")
    if spec.sortable and kind in UNORDERED and not spec.translated:
        problems.append(f"a {kind} column has no order. Remove Sortable")
    if spec.marker(DeletionMark) and not (
        kind is Kind.BOOLEAN or (kind is Kind.DATETIME and spec.column.nullable)
    ):
        problems.append("DeletionMark needs a boolean or a nullable datetime. Change the column")
    return problems


def _rename_problems(model: ModelSpec) -> list[str]:
    """Return a problem for each former name that another field has, or also claims."""
    return [
        f"{model.name}.{field.name}: RenamedFrom({name!r}) is ambiguous, because {other.name} has or had "
        "that name too. Remove the marker, or choose another name"
        for field in model.fields.values()
        for name in field.former_names
        for other in model.fields.values()
        if other is not field and name in (other.name, other.column.name, *other.former_names)
    ]


def _nested_marker_problems(annotation: Any) -> list[str]:
    """Return a problem for each marker on a member of a JSON value, where it has no effect.

    `Filterable`, `Sortable` and `Searchable` are allowed, since the class may also be a table's base.
    """
    return [
        f"{type(marker).__name__} on {cls.__name__}.{name} protects nothing inside a JSON value. "
        "Mark the whole field, or give that member a column"
        for cls, name, info in nested_members(annotation)
        for marker in _collect_markers([*info.metadata, *metadata_of(info.annotation)], (), [])
        if not isinstance(marker, Filterable | Sortable | Searchable)
    ]


def _search_index(model: ModelSpec, problems: list[str]) -> SearchIndex | None:
    """Describe the model's `Searchable` fields, or return None if it has none. Add to `problems`."""
    searchable = {
        field: marker for field in model.fields.values() if (marker := marker_for(model, field, Searchable))
    }
    if not searchable:
        return None
    for field in searchable:
        if is_text_vector(field):
            if len(searchable) > 1:
                problems.append(f"{model.name}.{field.name}: a tsvector must be the only Searchable field")
        elif field.codec.kind is not Kind.TEXT or field.codec.has_custom_type:
            problems.append(
                f"{model.name}.{field.name}: Searchable needs a plain text column or a tsvector. Remove it"
            )
        elif not field.readable or is_masked(model, field):
            problems.append(
                f"{model.name}.{field.name}: searching would reveal text that replies hide or change. "
                "Remove Searchable"
            )
    languages = sorted({marker.language for marker in searchable.values() if marker.language})
    if len(languages) > 1:
        problems.append(f"{model.name}: its fields are searched in {' and '.join(languages)}. Keep one")
    language = languages[0] if languages else "english"
    if language not in _LANGUAGES and not _CUSTOM_CONFIGURATION.fullmatch(language):
        advice = hint(language, _LANGUAGES)
        problems.append(f"{model.name}: there is no search language {language!r}; {advice}")
    if model.view is not None:
        problems.append(f"{model.name}: a query model has no table to index. Remove Searchable")
    # Sorted by column name, so that moving a field within its class does not rebuild the index.
    return SearchIndex(tuple(sorted(searchable, key=lambda field: field.column.name)), language)


def describe_again(first: ModelSpec, name: str, extra: ExtraMarkers, problems: list[str]) -> ModelSpec:
    """Build the `ModelSpec` for another registration of a class. It stores its values as the first does."""
    markers = {field: _as_list(added) for field, added in extra.items()}
    for field in first.fields.values():
        stored = [marker for marker in field.markers if isinstance(marker, _STORAGE_MARKERS)]
        markers[field.name] = [*stored, *markers.get(field.name, ())]
    model = describe(first.cls, markers, problems, first.alias_generator)
    model.name = name
    model.resource_id = (first.cls, name)
    model.first = first
    problems += [
        f"{name}.{field.name}: {kind.__name__} is about the table. Put it on the registration {first.name}"
        for field in model.fields.values()
        for kind in (*_STORAGE_MARKERS, Searchable)
        if field.marker(kind) and not first.fields[field.name].marker(kind)
    ]
    if first.search is not None:
        fields = tuple(model.fields[field.name] for field in first.search.fields)
        model.search = SearchIndex(fields, first.search.language)
    return model


def _as_list(markers: Any) -> list[Any]:
    return list(markers) if isinstance(markers, list | tuple | set) else [markers]
