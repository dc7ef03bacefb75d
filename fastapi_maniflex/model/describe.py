"""Reads a SQLModel class into a `ModelSpec`, without configuring its relationships.

Configuring would fail for good if a related class were not imported yet.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic.fields import FieldInfo
from sqlalchemy import Column, inspect
from sqlalchemy.orm import Mapper
from sqlmodel import SQLModel

from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.model.locales import translated_marker
from fastapi_maniflex.model.markers import (
    DeletionMark,
    Filterable,
    Hidden,
    Immutable,
    Marker,
    ReadOnly,
    Searchable,
    Sortable,
    WriteOnly,
    as_marker,
)
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.query_models import view_of
from fastapi_maniflex.model.spec import AliasGenerator, FieldSpec, ModelSpec, SearchIndex
from fastapi_maniflex.model.types.annotations import bare_type, is_subclass, metadata_of, return_type
from fastapi_maniflex.model.types.codec import ColumnCodec
from fastapi_maniflex.model.types.kinds import UNORDERED, Kind
from fastapi_maniflex.model.types.members import nested_members

ExtraMarkers = Mapping[str, Sequence[Marker | type[Marker]]]
# The configurations that come with PostgreSQL 17.
_LANGUAGES = frozenset(
    {"arabic", "armenian", "basque", "catalan", "danish", "dutch", "english", "finnish", "french", "german"}
    | {"greek", "hindi", "hungarian", "indonesian", "irish", "italian", "lithuanian", "nepali", "norwegian"}
    | {"portuguese", "romanian", "russian", "serbian", "simple", "spanish", "swedish", "tamil", "turkish"}
    | {"yiddish"}
)
_OWN_CONFIGURATION = re.compile(r"[a-z_][a-z0-9_]*\.[a-z_][a-z0-9_]*")


def describe(
    cls: type[SQLModel], extra: ExtraMarkers, problems: list[str], alias_generator: AliasGenerator = str
) -> ModelSpec:
    """Describe a class, adding what is wrong with it to `problems`."""
    mapper = inspect(cls, raiseerr=False) if is_subclass(cls, SQLModel) else None
    if mapper is None:
        name = getattr(cls, "__name__", repr(cls))
        raise ConfigurationError(f"{name} is not a table: register a SQLModel class declared with table=True")
    known = {*cls.model_fields, *cls.model_computed_fields}
    for name in extra.keys() - known:
        problems.append(f"{cls.__name__}: fields= names no field {name!r}; {hint(name, known)}")

    specs = []
    for name, info in cls.model_fields.items():
        faults: list[str] = []
        markers = _markers([*info.metadata, *metadata_of(info.annotation)], extra.get(name, ()), faults)
        specs.append(_describe_field(mapper, name, info, markers, alias_generator))
        faults += [*_faults(specs[-1]), *_nested_markers(info.annotation)]
        problems += [f"{cls.__name__}.{name}: {fault}" for fault in faults]

    computed_markers = {}
    for name, computed in cls.model_computed_fields.items():
        faults = []
        markers = computed_markers[name] = _markers(
            metadata_of(return_type(computed)), extra.get(name, ()), faults
        )
        faults += [
            f"{type(marker).__name__} does not apply to a computed field. Remove it"
            for marker in markers
            if not marker._applies_to_computed_fields
        ]
        problems += [f"{cls.__name__}.{name}: {fault}" for fault in faults]

    marks = [spec for spec in specs if spec.marker(DeletionMark)]
    if len(marks) > 1:
        names = " and ".join(spec.name for spec in marks)
        problems.append(f"{cls.__name__}: {names} both mark deletion. Keep one")
    # Replies read best with the key first and the bookkeeping last, whatever the order of the bases.
    specs.sort(key=lambda spec: (not spec.is_key, spec in marks))
    model = ModelSpec(
        cls=cls,
        mapper=mapper,
        fields={spec.name: spec for spec in specs},
        key=(),
        deletion_mark=marks[0] if marks else None,
        computed={
            name: info.alias or alias_generator(name) for name, info in cls.model_computed_fields.items()
        },
        alias_generator=alias_generator,
        computed_markers=computed_markers,
    )
    model.key = model.fields_on(mapper.primary_key)
    if not model.key:
        raise ConfigurationError(f"{cls.__name__}: a primary key column has no field. Declare one for it")
    names_in_use = Counter([*(spec.public_name for spec in specs), *model.computed.values()])
    problems += [
        f"{cls.__name__}: two fields are called {name!r} in replies. Change one alias"
        for name, uses in names_in_use.items()
        if uses > 1
    ]
    model.view = view_of(model, problems)
    model.search = search_index(model, problems)
    return model


def _markers(metadata: Sequence[Any], extra: Any, faults: list[str]) -> tuple[Marker, ...]:
    def read(candidate: object) -> Marker | None:
        try:
            return as_marker(candidate)
        except TypeError:
            faults.append(f"{getattr(candidate, '__name__', candidate)} needs its arguments. Call it")
            return Marker()

    added = []
    for candidate in extra if isinstance(extra, list | tuple | set) else [extra]:
        if marker := read(candidate):
            added.append(marker)
        else:
            faults.append(f"{candidate!r} in fields= is not a marker. Use one such as Filterable")
    declared = [marker for item in metadata if (marker := read(item))]
    if any(isinstance(marker, Hidden | WriteOnly) for marker in added):
        # Hiding a field of a class that one cannot edit must be able to overrule that class.
        revealing = Filterable | Sortable | Searchable | ReadOnly
        declared = [marker for marker in declared if not isinstance(marker, revealing)]
    return (*added, *declared)


def _nested_markers(annotation: Any) -> list[str]:
    """Those that only open a field up are let be, since the class may be a table's base too."""
    return [
        f"{type(marker).__name__} on {cls.__name__}.{name} protects nothing inside a JSON value. "
        "Mark the whole field, or give that member a column"
        for cls, name, info in nested_members(annotation)
        for marker in _markers([*info.metadata, *metadata_of(info.annotation)], (), [])
        if not isinstance(marker, Filterable | Sortable | Searchable)
    ]


def _describe_field(
    mapper: Mapper[Any],
    name: str,
    info: FieldInfo,
    markers: tuple[Marker, ...],
    alias_generator: AliasGenerator,
) -> FieldSpec:
    def has(*kinds: type[Marker]) -> bool:
        return any(isinstance(marker, kinds) for marker in markers)

    column: Column[Any] = mapper.columns[name]
    is_key = any(column is part for part in mapper.primary_key)
    column_default = column.default is not None and getattr(column.default, "arg", True) is not None
    database_default = (
        column_default
        or column.server_default is not None
        or column is column.table.autoincrement_column
        or column is mapper.version_id_col
    )
    has_default = not info.is_required() and (info.default is not None or bool(column.nullable))
    made_key = is_key and (info.default_factory is not None or (database_default and not has_default))
    if is_key and info.is_required() and column is column.table.autoincrement_column:
        # `id: int` with no default: the client may choose it, and the database will if it does not.
        made_key = False
    generated = (
        column.computed is not None
        or (column.identity is not None and column.identity.always)
        or column is mapper.version_id_col
    )
    public_name = info.serialization_alias or info.alias or alias_generator(name)
    return FieldSpec(
        name=name,
        public_name=public_name,
        input_names=_input_names(mapper.class_, name, info, public_name, alias_generator),
        info=info,
        column=column,
        attribute=getattr(mapper.class_, name),
        # An encrypted column takes the values of the type that it was declared with.
        codec=ColumnCodec(getattr(column.type, "declared_type", column.type), bare_type(info.annotation)),
        markers=markers,
        is_key=is_key,
        readable=not (has(Hidden, WriteOnly) or info.exclude),
        writable=not (has(Hidden, ReadOnly, DeletionMark) or made_key or generated),
        immutable=has(Immutable) or is_key or bool(info.frozen),
        filterable=has(Filterable),
        sortable=has(Sortable),
        database_default=database_default,
        required=not (has_default or database_default),
        translated=translated_marker(markers),
    )


def _input_names(
    cls: type[SQLModel], name: str, info: FieldInfo, public_name: str, alias_generator: AliasGenerator
) -> tuple[str, ...]:
    if (alias := info.validation_alias or info.alias) is None:
        return tuple(dict.fromkeys([alias_generator(name), name, public_name]))
    names = [choice for choice in getattr(alias, "choices", [alias]) if isinstance(choice, str)]
    by_name = cls.model_config.get("validate_by_name") or cls.model_config.get("populate_by_name")
    if by_name or not names:
        names.append(name)
    # The public name too, so that a reply can be sent back.
    return tuple(dict.fromkeys([*names, public_name]))


def _faults(spec: FieldSpec) -> list[str]:
    faults = []
    kind = spec.codec.kind
    if not spec.readable and (spec.filterable or spec.sortable):
        faults.append(
            "filtering or sorting would reveal a value that clients may not read. Remove one marker"
        )
    if spec.marker(ReadOnly) and spec.marker(WriteOnly):
        faults.append("it is both ReadOnly and WriteOnly. Use Hidden for a field that is neither")
    if spec.translated and (kind is not Kind.JSON or spec.codec.custom):
        faults.append("translations need a JSON column. Declare it as LocaleString")
    if spec.sortable and kind in UNORDERED and not spec.translated:
        faults.append(f"a {kind} column has no order. Remove Sortable")
    if spec.marker(DeletionMark) and not (
        kind is Kind.BOOLEAN or (kind is Kind.DATETIME and spec.column.nullable)
    ):
        faults.append("DeletionMark needs a boolean or a nullable datetime. Change the column")
    return faults


def search_index(model: ModelSpec, problems: list[str]) -> SearchIndex | None:
    marked = {field: marker for field in model.fields.values() if (marker := field.marker(Searchable))}
    if not marked:
        return None
    for field in marked:
        if field.codec.kind is not Kind.TEXT or field.codec.custom:
            problems.append(f"{model.name}.{field.name}: Searchable needs a plain text column. Remove it")
        elif not field.readable or is_masked(model, field):
            problems.append(
                f"{model.name}.{field.name}: searching would reveal text that replies hide or change. "
                "Remove Searchable"
            )
    languages = sorted({marker.language for marker in marked.values() if marker.language})
    if len(languages) > 1:
        problems.append(f"{model.name}: its fields are searched in {' and '.join(languages)}. Keep one")
    language = languages[0] if languages else "english"
    if language not in _LANGUAGES and not _OWN_CONFIGURATION.fullmatch(language):
        problems.append(
            f"{model.name}: there is no search language {language!r}; {hint(language, _LANGUAGES)}"
        )
    if model.view is not None:
        problems.append(f"{model.name}: a query model has no table to index. Remove Searchable")
    # By column name, so that moving a field within its class does not rebuild the index.
    return SearchIndex(tuple(sorted(marked, key=lambda field: field.column.name)), language)
