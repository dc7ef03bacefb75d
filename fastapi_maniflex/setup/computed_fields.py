"""Adds fields that no column holds to a registered model."""

import inspect
import keyword
from collections.abc import Callable, Sequence
from typing import Any, get_args, get_origin, get_type_hints

from pydantic import PydanticUserError

from fastapi_maniflex.model.locales import Translated
from fastapi_maniflex.model.markers import Marker, as_marker
from fastapi_maniflex.model.output.serializer import json_dumper
from fastapi_maniflex.model.spec import ComputedFunction, ModelSpec
from fastapi_maniflex.model.types.annotations import bare_type, is_subclass, metadata_of


def add_computed_function(
    model: ModelSpec, name: str, function: Callable[..., Any], *, batch: bool
) -> list[str]:
    """Gives what is wrong with the declaration, if anything is."""
    faults = name_problems(model, name)
    if not inspect.iscoroutinefunction(function):
        return [*faults, "its function would block the event loop. Write it with async def"]
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        faults.append(f"its function must take (ctx, {'rows' if batch else 'row'})")
    try:
        declared = get_type_hints(function, include_extras=True).get("return", Any)
        annotation = _item_of(declared) if batch else declared
        to_json = json_dumper(annotation)
    except (NameError, PydanticUserError) as error:
        return [*faults, f"its function's annotations cannot be used: {str(error).splitlines()[0]}"]
    markers = markers_in(declared)
    faults += marker_problems(markers)
    if not faults:
        model.computed_markers[name] = markers
        model.computed_functions[name] = ComputedFunction(
            name=name,
            public_name=model.alias_generator(name),
            function=function,
            is_batch=batch,
            annotation=annotation,
            to_json=to_json,
        )
    return faults


def _item_of(annotation: Any) -> Any:
    bare = bare_type(annotation)
    return get_args(bare)[0] if is_subclass(get_origin(bare), Sequence) and get_args(bare) else Any


def markers_in(annotation: Any) -> tuple[Marker, ...]:
    return tuple(marker for item in metadata_of(annotation) if (marker := as_marker(item)))


def marker_problems(markers: Sequence[Marker], also: tuple[type[Marker], ...] = ()) -> list[str]:
    wrong = [
        marker for marker in markers if not (marker._applies_to_computed_fields or isinstance(marker, also))
    ]
    names = ["LocaleString" if isinstance(marker, Translated) else type(marker).__name__ for marker in wrong]
    return [f"{name} does not apply to a computed field. Remove it" for name in names]


def name_problems(model: ModelSpec, name: str) -> list[str]:
    if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
        return ["that is not usable as a field's name. Write one like 'word_count'"]
    taken = {
        *model.fields,
        *model.public_fields,
        *model.computed,
        *model.computed_functions,
        *model.derived().values(),
    }
    taken |= {
        *model.cls.__sqlmodel_relationships__,
        *map(model.alias_generator, model.cls.__sqlmodel_relationships__),
    }
    if name in taken or model.alias_generator(name) in taken:
        return ["the model has that name already. Choose another"]
    return []
