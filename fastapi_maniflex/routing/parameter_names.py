"""The names under which a request can send a dependency's header and cookie parameters."""

import inspect
from collections.abc import Iterator, Sequence
from types import UnionType
from typing import Any, Union, get_args, get_origin

from pydantic import AliasChoices, BaseModel, Json
from pydantic.fields import FieldInfo


def sent_names(parameters: Sequence[Any]) -> Iterator[str]:
    """Yield the names of header or cookie parameters in a request. A model stands for its fields."""
    for parameter in parameters:
        info = parameter.field_info
        model = _parameter_model(info)
        if model is None:
            yield from _aliases(info) or [parameter.alias]
            continue
        config = model.model_config
        accepts_names = config.get("validate_by_name") or config.get("populate_by_name")
        # A cookie parameter has no such option.
        uses_dashes = getattr(info, "convert_underscores", False)
        for name, field in model.model_fields.items():
            aliases = _aliases(field) or [name]
            yield from (alias for alias in aliases if alias != name)
            if accepts_names or name in aliases:
                yield name.replace("_", "-") if uses_dashes else name


def _parameter_model(info: FieldInfo) -> type[BaseModel] | None:
    """Return the model whose fields are the parameters, if the parameter is declared as one."""
    if any(isinstance(item, Json) for item in info.metadata):  # type: ignore[misc]
        return None
    is_union = get_origin(info.annotation) in (Union, UnionType)
    options = get_args(info.annotation) if is_union else [info.annotation]
    return next((each for each in options if inspect.isclass(each) and issubclass(each, BaseModel)), None)


def _aliases(info: FieldInfo) -> list[str]:
    alias = info.validation_alias or info.alias
    choices = alias.choices if isinstance(alias, AliasChoices) else [alias]
    return [choice for choice in choices if isinstance(choice, str)]
