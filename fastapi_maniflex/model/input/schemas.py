"""Builds plain pydantic models from a table class's fields.

A `table=True` class does not validate what it is given, so input is checked by one of these.
"""

import warnings
from collections.abc import Collection, Mapping
from typing import Annotated, Any, cast

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    create_model,
)
from pydantic_core import PydanticUndefined

from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.app_classes import VALIDATORS

# Config keys that concern only the table, or that are already applied to the copied fields.
_UNCOPIED_CONFIG = frozenset(
    {"table", "registry", "read_from_attributes", "read_with_orm_mode", "from_attributes", "title"}
    | {"alias_generator", "populate_by_name", "validate_by_name", "validate_by_alias", "loc_by_alias"}
    | {"validate_assignment", "frozen", "json_schema_extra", "defer_build"}
)
_COPIED_OPTIONS = ("title", "description", "examples", "discriminator", "deprecated", "json_schema_extra")


def field_definition(
    field: FieldSpec,
    *,
    alias: str,
    first: tuple[Any, ...] = (),
    last: tuple[Any, ...] = (),
    skipped: Collection[Any] = (),
    **options: Any,
) -> tuple[Any, Any]:
    """Return a field's type, constraints and documentation as a definition for `create_model`.

    The metadata in `first` goes before the field's own validators, and that in `last` after them. Validators
    whose functions are in `skipped` are left out.
    """
    declared = [
        item for item in field.info.metadata if not (isinstance(item, VALIDATORS) and item.func in skipped)
    ]
    # A constraint that followed a validator would no longer let None through.
    split = next((n for n, item in enumerate(declared) if isinstance(item, VALIDATORS)), len(declared))
    metadata = (*declared[:split], *first, *declared[split:], *last)
    annotation: Any = Annotated[field.info.annotation, *metadata] if metadata else field.info.annotation
    copied = {name: value for name in _COPIED_OPTIONS if (value := getattr(field.info, name)) is not None}
    return annotation, Field(alias=alias, **(copied | options))


def default_options(field: FieldSpec) -> dict[str, Any]:
    """Return the `Field` options for a field's default. None stands in for one that the database supplies."""
    info = field.info
    if info.default_factory is not None:
        return {"default_factory": info.default_factory, "validate_default": info.validate_default}
    if info.default is PydanticUndefined or info.default is None:
        return {"default": None, "validate_default": info.validate_default and not field.database_default}
    return {"default": info.default, "validate_default": info.validate_default}


def build_schema(
    model: ModelSpec, name: str, fields: Mapping[str, Any], *, members: Mapping[str, Any], **config: Any
) -> type[BaseModel]:
    """Create a pydantic model that inherits the table class's config.

    `members` holds its validators and serializers.
    """
    inherited = {
        key: value for key, value in model.pydantic_class.model_config.items() if key not in _UNCOPIED_CONFIG
    }
    with warnings.catch_warnings():
        # Pydantic has warned about shadowed names and old-style validators once, for the class itself.
        warnings.simplefilter("ignore")
        return create_model(
            name,
            __config__=cast(ConfigDict, inherited | config),
            __module__=model.cls.__module__,
            __validators__=dict(members),
            **fields,
        )
