"""Builds plain pydantic models from a table class's fields.

A `table=True` class does not validate what it is given, so input is checked by one of these.
"""

import warnings
from collections.abc import Mapping
from typing import Annotated, Any, cast

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    WrapValidator,
    create_model,
)
from pydantic_core import PydanticUndefined

from fastapi_maniflex.model.spec import FieldSpec, ModelSpec

# Table bookkeeping, and settings that the copied fields have absorbed already.
_UNCOPIED_CONFIG = frozenset(
    {"table", "registry", "read_from_attributes", "read_with_orm_mode", "from_attributes", "title"}
    | {"alias_generator", "populate_by_name", "validate_by_name", "validate_by_alias", "loc_by_alias"}
    | {"validate_assignment", "frozen", "json_schema_extra", "defer_build"}
)
_VALIDATORS = (AfterValidator, BeforeValidator, PlainValidator, WrapValidator)
_COPIED_OPTIONS = ("title", "description", "examples", "discriminator", "deprecated", "json_schema_extra")


def field_definition(
    field: FieldSpec, *, alias: str, first: tuple[Any, ...] = (), last: tuple[Any, ...] = (), **options: Any
) -> tuple[Any, Any]:
    """The field's type, constraints and documentation. `first` and `last` surround its own validators."""
    own = field.info.metadata
    # A constraint that followed a validator would no longer let None through.
    split = next((n for n, item in enumerate(own) if isinstance(item, _VALIDATORS)), len(own))
    metadata = (*own[:split], *first, *own[split:], *last)
    annotation: Any = Annotated[field.info.annotation, *metadata] if metadata else field.info.annotation
    copied = {name: value for name in _COPIED_OPTIONS if (value := getattr(field.info, name)) is not None}
    return annotation, Field(alias=alias, **(copied | options))


def default_options(field: FieldSpec) -> dict[str, Any]:
    """The field's own default, or None in place of one that the database will supply."""
    if field.info.default_factory is not None:
        return {
            "default_factory": field.info.default_factory,
            "validate_default": field.info.validate_default,
        }
    if field.info.default is PydanticUndefined or field.info.default is None:
        return {
            "default": None,
            "validate_default": field.info.validate_default and not field.database_default,
        }
    return {"default": field.info.default, "validate_default": field.info.validate_default}


def build_schema(
    model: ModelSpec,
    name: str,
    fields: Mapping[str, Any],
    *,
    members: Mapping[str, Any] | None = None,
    **config: Any,
) -> type[BaseModel]:
    inherited = {key: value for key, value in model.cls.model_config.items() if key not in _UNCOPIED_CONFIG}
    with warnings.catch_warnings():
        # Pydantic has warned about shadowed names and old-style validators once, for the class itself.
        warnings.simplefilter("ignore")
        return create_model(
            name,
            __config__=cast(ConfigDict, inherited | config),
            __module__=model.cls.__module__,
            __validators__=dict(members or {}),
            **fields,
        )
