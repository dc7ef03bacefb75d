"""Builds a model's `AccessPolicy` from `access=`, `owner_field=`, `tenant_field=` and `scope=`."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

from fastapi_maniflex.access.permissions import Blocked, Predicate, ReadableBy, Rule, WritableBy, as_rule
from fastapi_maniflex.access.policy import AccessPolicy
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Reference
from fastapi_maniflex.operations import CRUD, Operation


class AccessRules(TypedDict, total=False):
    """The keys that an `access=` dict may have."""

    read: Rule | Predicate
    list: Rule | Predicate
    write: Rule | Predicate
    create: Rule | Predicate
    update: Rule | Predicate
    delete: Rule | Predicate
    see_all: Rule | Predicate
    manage_all: Rule | Predicate


@dataclass(frozen=True, slots=True)
class Through:
    """A row is in scope when its parent is. `parent` names a to-one relationship or a foreign key field."""

    parent: str


AccessOption = Rule | Predicate | AccessRules | Mapping[Operation, Rule | Predicate]


def read_rules(
    option: AccessOption | None, default: Rule, name: str, problems: list[str], *, has_list: bool
) -> dict[str, Rule]:
    """Return a rule for each operation, and for `see_all` and `manage_all`. Add mistakes to `problems`."""
    named: Mapping[Any, Any] = {}
    if option is not None:
        named = option if isinstance(option, Mapping) else {"read": option, "write": option}
    if has_list and any(key is Operation.READ for key in named) and Operation.LIST not in named:
        problems.append(
            f"{name}: in access=, Operation.READ may or may not be meant to cover the list. "
            'Add a rule for Operation.LIST, or write "read" for both'
        )
    rules = {}
    for key, candidate in named.items():
        if key not in AccessRules.__annotations__:
            problems.append(
                f"{name}: access= has no key {str(key)!r}; {hint(str(key), AccessRules.__annotations__)}"
            )
        try:
            rules[str(key)] = as_rule(candidate)
        except ConfigurationError as error:
            problems.append(f"{name}: in access=, {error}")
    for operation in CRUD:
        group = "read" if operation in (Operation.LIST, Operation.READ) else "write"
        rules.setdefault(operation, rules.get(group, default))
    return {"see_all": Blocked, "manage_all": Blocked} | rules


def build_access(
    model: ModelSpec,
    rules: Mapping[str, Rule],
    owner_field: str | None,
    tenant_field: str | None,
    scope: object,
    problems: list[str],
) -> AccessPolicy:
    """Return a model's access policy. Add the options that cannot be honoured to `problems`."""
    own_problems: list[str] = []
    parts = list(scope) if isinstance(scope, list | tuple) else [scope]
    if scope is None:
        parts = []
    functions = [part for part in parts if not isinstance(part, Through)]
    for function in functions:
        if not callable(function) or inspect.iscoroutinefunction(function):
            own_problems.append(
                "scope= takes Through(...), or a plain function of ctx that returns a condition"
            )
    markers = {name: spec.markers for name, spec in model.fields.items()} | model.computed_markers
    access = AccessPolicy(
        model=model,
        rules={operation: rules[operation] for operation in CRUD},
        see_all=rules["see_all"],
        manage_all=rules["manage_all"],
        owner=_field(model, "owner_field", owner_field, own_problems),
        tenant=_field(model, "tenant_field", tenant_field, own_problems),
        parents=tuple(
            reference
            for part in parts
            if isinstance(part, Through) and (reference := _reference(model, part.parent, own_problems))
        ),
        conditions=tuple(function for function in functions if callable(function)),
        readable_by=_field_rules(markers, ReadableBy),
        writable_by=_field_rules(markers, WritableBy),
    )
    if owner_field is None and any(rules[key] is not Blocked for key in ("see_all", "manage_all")):
        own_problems.append(
            "see_all and manage_all lift the owner's scope, and there is none. Add owner_field="
        )
    if owner_field is not None and owner_field == tenant_field:
        own_problems.append("owner_field and tenant_field name the same field. Keep one")
    own_problems += [
        f"the key field {spec.name} is in every URL, so ReadableBy cannot hide it. Remove the marker"
        for spec in model.key
        if spec.name in access.readable_by
    ]
    problems += [f"{model.name}: {problem}" for problem in own_problems]
    return access


def _field(model: ModelSpec, option: str, name: str | None, problems: list[str]) -> FieldSpec | None:
    if name is not None and name not in model.fields:
        problems.append(f"{option}= names no field {name!r}; {hint(str(name), model.fields)}")
    return model.fields.get(name or "")


def _reference(model: ModelSpec, name: str, problems: list[str]) -> Reference | None:
    """Return the foreign key that a `Through` names."""
    choices = {spec.name: reference for reference in model.references for spec in reference.fields}
    for relation in model.relations.values():
        for reference in model.references:
            if reference.target is relation.target and set(reference.fields) == set(relation.local):
                choices[relation.name] = reference
    choices = {choice: reference for choice, reference in choices.items() if reference.target}
    if name not in choices:
        problems.append(
            f"Through({name!r}) names no foreign key to a registered model; {hint(name, choices)}"
        )
    return choices.get(name)


def _field_rules(
    markers: Mapping[str, Sequence[Any]], kind: type[ReadableBy | WritableBy]
) -> dict[str, Rule]:
    """Return the rule of each field that has a marker of this kind. Several markers must all pass."""
    rules: dict[str, Rule] = {}
    for name, found in markers.items():
        for marker in found:
            if isinstance(marker, kind):
                rules[name] = rules[name] & marker.rule if name in rules else marker.rule
    return rules


def parent_problems(policies: Mapping[ModelSpec, AccessPolicy]) -> Iterator[str]:
    """Yield a problem for each `Through` whose parent has no scope, or that leads in a circle."""
    for model, access in policies.items():
        for parent in (reference.target for reference in access.parents if reference.target):
            if not policies[parent].is_scoped:
                yield f"{model.name}: it is scoped through {parent.name}, which has no scope. Give that one"
        if model in ancestors(access, policies):
            yield f"{model.name}: its scope leads back to itself. Scope one model in the circle directly"


def ancestors(access: AccessPolicy, policies: Mapping[ModelSpec, AccessPolicy]) -> list[ModelSpec]:
    """Return the models whose scopes are part of this one's, through `Through`."""
    found: list[ModelSpec] = []
    pending = list(access.parents)
    while pending:
        parent = pending.pop().target
        if parent is not None and parent not in found:
            found.append(parent)
            pending += policies[parent].parents
    return found
