"""The arguments that shape a read. Each is spelt in the URL grammar, which has the last word on it."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from fastapi_maniflex.mcp.arguments import Argument, described
from fastapi_maniflex.mcp.permissions import Right
from fastapi_maniflex.mcp.schemas import Schema, object_of
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import READING, WITH_BODY, Operation
from fastapi_maniflex.query.operators import (
    LIST_OPERATORS,
    NULL_TESTS,
    OPERATORS_BY_NAME,
    OPERATORS_FOR,
    OPERATORS_FOR_KEY,
    Operator,
)
from fastapi_maniflex.query.paths import FieldPath
from fastapi_maniflex.query.values import as_text
from fastapi_maniflex.routing.openapi import parameters

_SCALARS = [{"type": "string"}, {"type": "number"}, {"type": "boolean"}]
_NULL_TEST_FOR = {Operator.EQ: Operator.IS_NULL, Operator.NEQ: Operator.NOT_NULL}
_CONDITION = "#/mcp/Condition"


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _Condition(_Part):
    field: str
    operator: str
    value: Any = None


class _Group(_Part):
    any_of: list[_Condition] = Field(min_length=1)


class _Order(_Part):
    field: str
    direction: Literal["asc", "desc"] = "asc"


_OBJECTS, _ORDERS = TypeAdapter(list[dict[str, Any]]), TypeAdapter(list[_Order])


def read_arguments(tool: Tool, right: Right) -> tuple[list[Argument], dict[str, Schema]]:
    """With the definitions that they refer to."""
    model, limits, found, definitions = tool.model, tool.resource.limits, [], {}
    plain = parameters.locale_parameters(model) if tool.operation in (*READING, *WITH_BODY) else []
    if tool.operation is Operation.LIST:
        plain += [each for each in parameters.list_parameters(model, limits) if _is_plain(each)]
        filterable = dict(_reachable(model, right, "filterable"))
        definitions[_CONDITION] = _condition_schema(filterable)
        condition = {"$ref": _CONDITION}
        group = object_of({"any_of": {"type": "array", "items": condition, "minItems": 1}}, ["any_of"])
        items = {"anyOf": [condition, group]} if filterable else {}
        filters = _list_of(items, "A row must meet each of these, and one condition of each `any_of`.")
        sortable = _names([name for name, _ in _reachable(model, right, "sortable")])
        direction = {"type": "string", "enum": ["asc", "desc"], "default": "asc"}
        order = sortable and object_of({"field": sortable, "direction": direction}, ["field"])
        found += [
            Argument("query", "filter", filters, alias_generator=_spell_filters),
            Argument("query", "sort", _list_of(order, "The first counts most."), alias_generator=_spell_sort),
        ]
    if tool.operation in READING:
        shown = [name for name, field in model.public_fields.items() if field.readable]
        shown += model.computed_names().values()
        fields = _names([each for each in shown if each not in right.concealed], right.relations)
        select = _list_of(fields, "Only these fields. `relation.field` names one of an included row.")
        include = _list_of(_names(right.relations, right.relations), "Related rows to embed. Dots nest them.")
        found += [Argument("query", "select", select), Argument("query", "include", include)]
    found += [Argument("query", each["name"], described(each)) for each in plain]
    return [each for each in found if each.schema], definitions


def _is_plain(parameter: parameters.Parameter) -> bool:
    return parameter["name"] not in ("filter", "sort")


def _list_of(items: Schema, description: str) -> Schema:
    """Empty where there is nothing to choose from."""
    return items and {"type": "array", "items": items, "description": description}


def _names(names: Collection[str], stems: Collection[str] = ()) -> Schema:
    """One of `names`, or a path that goes on from one of `stems`."""
    exact = {"type": "string", "enum": list(names)} if names else {}
    if not stems:
        return exact
    # Not `re.escape`, some of whose escapes JavaScript refuses.
    choices = "|".join(re.sub(r"[$^.*+?()[\]{}|\\]", r"\\\g<0>", each) for each in stems)
    return {"anyOf": [exact, {"type": "string", "pattern": rf"^({choices})\..+"}]}


def _reachable(model: ModelSpec, right: Right, ability: str) -> Iterator[tuple[str, FieldSpec]]:
    """The model's own fields, and those one relation away."""
    owners = [("", model, right.concealed)]
    for name, concealed in right.relations.items():
        if ability == "filterable" or not model.public_relations[name].to_many:
            owners.append((f"{name}.", model.public_relations[name].target, concealed))
    for prefix, owner, concealed in owners:
        for name, field in owner.public_fields.items():
            if getattr(field, ability) and name not in concealed:
                yield prefix + name, field


def _condition_schema(fields: Mapping[str, FieldSpec]) -> Schema:
    stems, operators, kinds = [], set[Operator](), []
    for name, field in fields.items():
        storage = field.codec
        operators.update(FieldPath((), field).operators())
        if field.translated or (storage.kind is Kind.JSON and not storage.has_custom_type):
            stems.append(name)
            operators.update(OPERATORS_FOR[Kind.TEXT] if field.translated else OPERATORS_FOR_KEY)
        kind = "text" if field.translated else storage.kind.value
        kinds.append(f"{name} ({' | '.join(storage.choices) if storage.kind is Kind.ENUM else kind})")
    value = {
        "anyOf": [*_SCALARS, {"type": "array", "items": {"anyOf": _SCALARS}}],
        "description": "A list for in, not_in and between. Leave it out for is_null and not_null.",
    }
    properties: dict[str, Schema] = {
        "field": _names(fields, stems) | {"description": ", ".join(kinds)},
        "operator": {"type": "string", "enum": [each.value for each in Operator if each in operators]},
        "value": value,
    }
    return object_of(properties, ["field", "operator"])


def _spell_filters(given: Any) -> list[tuple[str, str]]:
    spelt = []
    for position, item in enumerate(_OBJECTS.validate_python(given)):
        if "any_of" in item:
            spelt += [(f"filter[{position}]", _spelt(each)) for each in _Group.model_validate(item).any_of]
        else:
            spelt.append(("filter", _spelt(_Condition.model_validate(item))))
    return spelt


def _spelt(condition: _Condition) -> str:
    field, spelling, value = condition.field, condition.operator, condition.value
    if ":" in field + spelling:
        raise ValueError("Give the field, the operator and the value each under its own key")
    operator = OPERATORS_BY_NAME.get(spelling)
    if value is None:
        if operator in _NULL_TEST_FOR and "value" in condition.model_fields_set:
            spelling = _NULL_TEST_FOR[operator]
        return f"{field}:{spelling}"
    takes_list = operator in LIST_OPERATORS or operator is Operator.BETWEEN
    if operator is not None and operator not in NULL_TESTS and takes_list != isinstance(value, list):
        raise ValueError(f"'{operator}' takes {'a list of values' if takes_list else 'one value'}")
    if isinstance(value, list):
        return f"{field}:{spelling}:" + ",".join(
            re.sub(r"[,\\]", r"\\\g<0>", as_text(each)) for each in value
        )
    return f"{field}:{spelling}:{as_text(value)}"


def _spell_sort(given: Any) -> list[tuple[str, str]]:
    return [("sort", f"{each.field}:{each.direction}") for each in _ORDERS.validate_python(given)]
