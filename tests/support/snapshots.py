"""What is promised: the public names, and the bookstore's OpenAPI document. Run it to renew the snapshots."""

import enum
import importlib
import inspect
import json
from pathlib import Path

from pydantic import BaseModel

SNAPSHOTS = Path(__file__).parents[1] / "project/snapshots"
SUBPACKAGES = ["admin", "auth", "encryption", "events", "integrations", "jobs", "mcp", "migrations"]
SUBPACKAGES += ["migrations.ops", "realtime", "resolvespec", "storage", "testing"]
PACKAGES = [
    importlib.import_module(name)
    for name in ["fastapi_maniflex", *(f"fastapi_maniflex.{each}" for each in SUBPACKAGES)]
]


def _signature(function):
    """Names, kinds and plain defaults. Annotations are spelled differently by each version of Python."""

    def bare(parameter):
        default = parameter.default
        is_plain = default is parameter.empty or type(default) in (type(None), bool, int, float, str)
        return parameter.replace(annotation=parameter.empty, default=default if is_plain else ...)

    given = inspect.signature(function).parameters.values()
    kept = [
        bare(each) for each in given if each.name not in ("self", "cls") and not each.name.startswith("_")
    ]
    return str(inspect.Signature(kept)).replace("=Ellipsis", "=...")


def _members(cls):
    ours = [each for each in cls.__mro__ if each.__module__.startswith("fastapi_maniflex")]
    names = {name for each in ours for name in (*vars(each), *inspect.get_annotations(each))}
    for name in sorted(names - {"model_config", "metadata"}):
        member = inspect.getattr_static(cls, name, None)
        if not name.startswith("_"):
            is_method = inspect.isfunction(member) or isinstance(member, classmethod)
            yield f"    .{name}{_signature(getattr(cls, name)) if is_method else ''}"


def _is_made_by_users(cls):
    if issubclass(cls, enum.Enum | BaseModel) or cls.__name__ in (
        "Context",
        "Repository",
        "Resource",
        "Job",
        "Task",
    ):
        return False
    return inspect.isfunction(cls.__init__) and cls.__init__.__module__ != "typing"


def public_names():
    lines = []
    for package in PACKAGES:
        for name in package.__all__:
            found = getattr(package, name)
            is_called = inspect.isfunction(found) or (inspect.isclass(found) and _is_made_by_users(found))
            lines.append(f"{package.__name__}.{name}{_signature(found) if is_called else ''}")
            lines += _members(found) if inspect.isclass(found) else ()
    return "\n".join(lines) + "\n"


def bookstore_document():
    from examples.bookstore.app import app

    return json.dumps(app.openapi(), indent=1, sort_keys=True) + "\n"


if __name__ == "__main__":
    SNAPSHOTS.mkdir(exist_ok=True)
    (SNAPSHOTS / "public-names.txt").write_text(public_names())
    (SNAPSHOTS / "bookstore-openapi.json").write_text(bookstore_document())
