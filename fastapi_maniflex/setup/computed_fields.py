"""Adds computed fields, whose values come from one of the app's functions, to a registered model."""

import inspect
import keyword
from collections.abc import Callable, Sequence
from typing import Any, get_args, get_origin, get_type_hints

from pydantic import PydanticUserError

from fastapi_maniflex.model.declarative import relationship_names
from fastapi_maniflex.model.locales import Translated
from fastapi_maniflex.model.markers import Marker, as_marker
from fastapi_maniflex.model.output.serializer import json_dumper
from fastapi_maniflex.model.spec import ComputedFunction, ModelSpec
from fastapi_maniflex.model.types.annotations import bare_type, is_subclass, metadata_of


def add_computed_function(
    model: ModelSpec, name: str, function: Callable[..., Any], *, batch: bool
) -> list[str]:
    """Add a computed field to a model if its declaration is valid. Return the problems with it, if any."""
    problems = name_problems(model, name)
    if not inspect.iscoroutinefunction(function):
        return [*problems, "its function would block the event loop. Write it with async def"]
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        problems.append(f"its function must take (ctx, {'rows' if batch else 'row'})")
    try:
        declared = get_type_hints(function, include_extras=True).get("return", Any)
        annotation = _item_type(declared) if batch else declared
        to_json = json_dumper(annotation)
    except (NameError, PydanticUserError) as error:
        return [*problems, f"its function's annotations cannot be used: {str(error).splitlines()[0]}"]
    markers = markers_in(declared)
    problems += marker_problems(markers)
    if not problems:
        model.computed_markers[name] = markers
        model.computed_functions[name] = ComputedFunction(
            name=name,
            public_name=model.alias_generator(name),
            function=function,
            is_batch=batch,
            annotation=annotation,
            to_json=to_json,
        )
    return problems


def _item_type(annotation: Any) -> Any:
    """Return the item type of a sequence annotation, or `Any` if it declares none."""
    bare = bare_type(annotation)
    return get_args(bare)[0] if is_subclass(get_origin(bare), Sequence) and get_args(bare) else Any


def markers_in(annotation: Any) -> tuple[Marker, ...]:
    """Return the markers in an `Annotated` type."""
    return tuple(marker for item in metadata_of(annotation) if (marker := as_marker(item)))


def marker_problems(markers: Sequence[Marker], also: tuple[type[Marker], ...] = ()) -> list[str]:
    """Return a problem for each marker that a computed field cannot have. `also` allows more types."""
    problems = []
    for marker in markers:
        if not marker._applies_to_computed_fields and not isinstance(marker, also):
            name = "LocaleString" if isinstance(marker, Translated) else type(marker).__name__
            problems.append(f"{name} does not apply to a computed field. Remove it")
    return problems


def name_problems(model: ModelSpec, name: str) -> list[str]:
    """Return the problem with a new field's name, if it is invalid or already taken."""
    if not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
        return ["that is not usable as a field's name. Write one like 'word_count'"]
    relationships = relationship_names(model.cls)
    attributes = {*model.fields, *model.computed, *model.computed_functions, *relationships}
    aliases = {
        *model.public_fields,
        *model.computed_names().values(),
        *map(model.alias_generator, relationships),
    }
    taken = attributes | aliases
    if name in taken or model.alias_generator(name) in taken:
        return ["the model has that name already. Choose another"]
    return []
