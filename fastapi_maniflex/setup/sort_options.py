"""Reads `cursor_field=` and `DefaultSort`, and reports what cannot be honoured."""

from fastapi_maniflex.access.policy import AccessPolicy
from fastapi_maniflex.errors import hint
from fastapi_maniflex.model.spec import Order
from fastapi_maniflex.model.types.kinds import UNORDERED
from fastapi_maniflex.query.cursors import would_reveal
from fastapi_maniflex.query.paths import FieldPath


def read_order(access: AccessPolicy, option: str, given: str | None, problems: list[str]) -> Order:
    model, order, faults = access.model, [], []
    known = model.fields | model.expressions
    for term in [] if given is None else str(given).split(","):
        name, _, direction = term.strip().partition(":")
        if name not in known:
            faults.append(f"names no field {name!r}; {hint(name, known)}")
        elif direction not in ("", "asc", "desc"):
            faults.append(f"has {term!r}. Write {name}:asc or {name}:desc")
        elif known[name].codec.kind in UNORDERED and not known[name].translated:
            faults.append(f"names {name}, which has no order. Choose another field")
        elif name in access.readable_by:
            faults.append(f"names {name}, which some callers may not read. Choose another field")
        else:
            order.append((known[name], direction == "desc"))
    problems += [f"{model.name}: {option} {fault}" for fault in faults]
    return tuple(order)


def read_cursor_order(access: AccessPolicy, given: str | None, problems: list[str]) -> Order:
    model, order = access.model, read_order(access, "cursor_field=", given, problems)
    problems += [
        f"{model.name}: a cursor would show {field.name}, which replies hide. Change cursor_field="
        for field in ([*(field for field, _ in order), *model.key] if order else ())
        if would_reveal(model, FieldPath((), field))
    ]
    return order
