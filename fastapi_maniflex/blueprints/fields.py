"""Parses one field of an entity."""

from fastapi_maniflex.blueprints.document import Node
from fastapi_maniflex.blueprints.report import Report
from fastapi_maniflex.blueprints.sections import YamlSection, parse_bool, parse_name, whole_number
from fastapi_maniflex.blueprints.spec import Field
from fastapi_maniflex.blueprints.values import json_value, parser_for
from fastapi_maniflex.errors import hint, quoted

STRING_LENGTH = 255

_BOUNDED_KEYS = ("unique", "default", "min", "max")
# The keys that each type takes, besides name, type and required.
_KEYS_BY_TYPE = {
    "string": _BOUNDED_KEYS,
    "text": _BOUNDED_KEYS,
    "int": _BOUNDED_KEYS,
    "float": _BOUNDED_KEYS,
    "decimal": (*_BOUNDED_KEYS, "decimal_places"),
    "bool": ("default",),
    "enum": ("unique", "default", "values"),
    "uuid": ("unique", "default"),
    "timestamp": ("unique", "default"),
    "date": ("unique", "default"),
    "json": ("default",),
    "relation": ("unique", "to", "many", "via"),
    "image": (),
    "file": (),
}
_COMMON_KEYS = ("name", "type", "required")
_KEYS = tuple(dict.fromkeys([*_COMMON_KEYS, *(key for keys in _KEYS_BY_TYPE.values() for key in keys)]))
# The longest VARCHAR of PostgreSQL.
_parse_length = whole_number(0, 10_485_760)


def read_field(node: Node, report: Report) -> Field | None:
    """Parse a field and report its problems. Return None if it has no valid name."""
    section = YamlSection(node, "a field", report, _KEYS, needs=("name", "type"))
    name = section.get("name", parse_name)
    field = Field(
        name=name or "",
        line=section.line_of("name"),
        type=section.get("type", _parse_type) or "",
        required=bool(section.get("required", parse_bool)),
        lines={key: child.line for key, child in section.nodes.items()},
    )
    if field.type:
        for key in [key for key in section.nodes if key not in (*_COMMON_KEYS, *_KEYS_BY_TYPE[field.type])]:
            section.reject(key, f"{key!r} does not apply to the type {field.type}. Remove it")
            del section.nodes[key]
        field.unique = bool(section.get("unique", parse_bool))
        if field.type == "relation":
            _read_relation(field, section)
        elif field.type == "enum":
            _read_values(field, section)
        _read_bounds(field, section)
        _read_default(field, section)
    return field if name else None


def _parse_type(text: str) -> str:
    if text not in _KEYS_BY_TYPE:
        raise ValueError(f"a field type; {hint(text, _KEYS_BY_TYPE)}")
    return text


def _read_relation(field: Field, section: YamlSection) -> None:
    field.to = section.get("to", parse_name)
    field.via = section.get("via", parse_name)
    field.many = bool(section.get("many", parse_bool))
    if "to" not in section.nodes:
        section.reject("type", "A relation needs 'to', with the name of an entity")
    if field.via and not field.many:
        section.reject("via", "'via' needs 'many: true'. Without it, this field holds the key itself")
    for key, is_set in ("required", field.required), ("unique", field.unique):
        if field.many and is_set:
            section.reject(key, f"{key!r} does not apply with 'many: true', which makes no column. Remove it")


def _read_values(field: Field, section: YamlSection) -> None:
    if "values" not in section.nodes:
        section.reject("type", "An enum needs 'values', as in [draft, published]")
    seen: dict[str, None] = {}
    for node in section.items("values"):
        if not isinstance(node.value, str) or not node.value:
            section.report.add(node.line, "An enum's value should be text that is not empty")
        elif node.value in seen:
            section.report.add(node.line, f"The value {quoted(node.value)} is there twice. Keep one")
        else:
            seen[node.value] = None
    field.values = list(seen)


def _read_bounds(field: Field, section: YamlSection) -> None:
    if (places := section.get("decimal_places", whole_number(0, 10))) is not None:
        field.decimal_places = places
    is_text = field.type in ("string", "text")
    field.min = section.get("min", _parse_length if is_text else parser_for(field))
    field.max = section.get("max", _parse_length if is_text else parser_for(field))
    if is_text and field.max == 0:
        section.reject("max", "'max' is a number of characters, so it should be 1 or more")
    if field.type == "string" and "max" not in section.nodes:
        field.max = STRING_LENGTH
    if field.min is not None and field.max is not None and field.min > field.max:
        section.reject("min", f"'min' is {field.min}, which is above the 'max' of {field.max}")


def _read_default(field: Field, section: YamlSection) -> None:
    node = section.nodes.get("default")
    # `null` means no default. A blank is reported, because it is probably text that a # made a comment.
    if node is None or (node.is_null and node.value and node.value not in field.values):
        return
    is_json = field.type == "json" and not node.is_null
    field.default = default = json_value(node) if is_json else section.get("default", parser_for(field))
    if default is None:
        return
    if field.values and default not in field.values:
        advice = hint(default, field.values)
        section.reject("default", f"The default {quoted(default)} is not among the values; {advice}")
    size = len(default) if isinstance(default, str) else default
    description = f"has {size} characters" if isinstance(default, str) else f"is {default}"
    if field.min is not None and size < field.min:
        section.reject("default", f"The default {description}, which is below the 'min' of {field.min}")
    if field.max is not None and size > field.max:
        section.reject("default", f"The default {description}, which is above the 'max' of {field.max}")
