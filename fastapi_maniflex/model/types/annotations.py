"""Inspects type annotations."""

from collections.abc import Iterator
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic_core import PydanticUndefined


def _is_alias(annotation: Any) -> bool:
    # Compared by name, since `typing` and `typing_extensions` each have their own class.
    return type(annotation).__name__ == "TypeAliasType"


def _resolved(annotation: Any) -> Any:
    """Follow `type X = ...` aliases and `NewType`s."""
    while True:
        if _is_alias(annotation):
            annotation = annotation.__value__
        elif hasattr(annotation, "__supertype__"):
            annotation = annotation.__supertype__
        else:
            return annotation


def _walk(annotation: Any, seen: set[int]) -> Iterator[Any]:
    # `seen` stops the walk at a recursive alias.
    if _is_alias(annotation):
        if id(annotation) in seen:
            return
        seen.add(id(annotation))
    annotation = _resolved(annotation)
    yield annotation
    origin = get_origin(annotation)
    if _is_alias(origin):
        yield from _walk(origin, seen)
    if origin is Annotated:
        yield from _walk(get_args(annotation)[0], seen)
    elif origin is not Literal:
        for argument in get_args(annotation):
            yield from _walk(argument, seen)


def parts_of(annotation: Any) -> Iterator[Any]:
    """Yield the annotation and every type inside it."""
    return _walk(annotation, set())


def metadata_of(annotation: Any) -> list[Any]:
    """Return the metadata of every `Annotated` in the annotation, at any depth."""
    parts = parts_of(annotation)
    return [item for part in parts if get_origin(part) is Annotated for item in get_args(part)[1:]]


def bare_type(annotation: Any) -> Any:
    """Return the annotation without its outer `Annotated` and `| None`."""
    annotation = _resolved(annotation)
    origin = get_origin(annotation)
    if origin is Annotated:
        return bare_type(get_args(annotation)[0])
    if origin in (Union, UnionType):
        members = [argument for argument in get_args(annotation) if argument is not NoneType]
        if len(members) == 1:
            return bare_type(members[0])
    return annotation


def is_plain_json(annotation: Any) -> bool:
    """Return whether `json.loads` already yields values of this type."""
    plain = (Any, NoneType, str, int, float, bool, list, dict, Annotated, Literal, Union, UnionType)
    return all((get_origin(part) or part) in plain for part in parts_of(annotation))


def is_subclass(annotation: Any, parents: type | tuple[type, ...]) -> bool:
    """Call `issubclass`, but return False for an annotation that is not a class."""
    return isinstance(annotation, type) and issubclass(annotation, parents)


def return_type(computed: Any) -> Any:
    """Return the declared type of a pydantic `computed_field`."""
    if computed.return_type is not PydanticUndefined:
        return computed.return_type
    getter = getattr(computed.wrapped_property, "fget", None) or computed.wrapped_property.func
    return get_type_hints(getter, include_extras=True).get("return", Any)
