"""Parses and validates the sort orders given as `cursor_field=` and `DefaultSort`."""

from fastapi_maniflex.access.policy import AccessPolicy
from fastapi_maniflex.errors import hint
from fastapi_maniflex.model.spec import Order
from fastapi_maniflex.model.types.kinds import UNORDERED
from fastapi_maniflex.query.cursors import cursor_would_reveal
from fastapi_maniflex.query.paths import FieldPath


def parse_order(access: AccessPolicy, option: str, text: str | None, problems: list[str]) -> Order:
    """Parse a sort order such as `name:asc,id:desc`, and add a problem for each invalid term.

    `option` is the name of the setting, for use in those problems.
    """
    if text is None:
        return ()
    fields = access.model.fields | access.model.expressions
    order = []
    messages = []
    for term in str(text).split(","):
        name, _, direction = term.strip().partition(":")
        if name not in fields:
            messages.append(f"names no field {name!r}; {hint(name, fields)}")
        elif direction not in ("", "asc", "desc"):
            messages.append(f"has {term!r}. Write {name}:asc or {name}:desc")
        elif fields[name].codec.kind in UNORDERED and not fields[name].translated:
            messages.append(f"names {name}, which has no order. Choose another field")
        elif name in access.readable_by:
            messages.append(f"names {name}, which some callers may not read. Choose another field")
        else:
            order.append((fields[name], direction == "desc"))
    problems += [f"{access.model.name}: {option} {message}" for message in messages]
    return tuple(order)


def parse_cursor_order(access: AccessPolicy, text: str | None, problems: list[str]) -> Order:
    """Parse `cursor_field=`, and add a problem for each hidden field that a cursor would reveal."""
    model = access.model
    if order := parse_order(access, "cursor_field=", text, problems):
        problems += [
            f"{model.name}: a cursor would show {field.name}, which replies hide. Change cursor_field="
            for field in (*(field for field, _ in order), *model.key)
            if cursor_would_reveal(model, FieldPath((), field))
        ]
    return order
