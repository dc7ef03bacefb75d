"""A panel's options, and how it renders a page."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastapi_maniflex.access.permissions import Rule
from fastapi_maniflex.adapters.auth import AdapterAuth
from fastapi_maniflex.admin.sections import Section
from fastapi_maniflex.errors import requires_extra
from fastapi_maniflex.operations import Operation

if TYPE_CHECKING:
    from fastapi_maniflex.runtime import Runtime

Folder = str | os.PathLike[str]

_HERE = Path(__file__).parent
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; font-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


@dataclass(kw_only=True, eq=False)
class Panel:
    host: "Runtime"
    auth: AdapterAuth | None
    login: Callable[[str, str], Any] | None
    access: Rule
    models: Collection[type[Any]] | None
    read_only: bool
    title: str
    templates: Folder | None
    static: Folder | None
    # For each address, the times of its latest failed sign-ins.
    failures: dict[str, list[float]] = field(default_factory=dict)

    @cached_property
    def sections(self) -> dict[str, Section]:
        resources, registrations = self.host.catalog().resources, self.host.registrations
        found = [
            Section(registrations[cls], resources[cls])
            for cls in (registrations if self.models is None else self.models)
        ]
        return {
            each.slug: each
            for each in found
            if each.is_singleton or Operation.LIST in each.resource.operations
        }

    @cached_property
    def environment(self) -> Any:
        with requires_extra("admin"):
            import jinja2
        own = jinja2.FileSystemLoader(_HERE / "templates")
        # So that a template of the app's can extend the one that it replaces.
        loaders = [own, jinja2.PrefixLoader({"maniflex": own})]
        theirs = [] if self.templates is None else [jinja2.FileSystemLoader(self.templates)]
        return jinja2.Environment(
            loader=jinja2.ChoiceLoader([*theirs, *loaders]),
            autoescape=True,
            trim_blocks=True,
            lstrip_blocks=True,
        )

    @cached_property
    def assets(self) -> dict[str, Path]:
        folders = [Path(each) for each in (_HERE / "static", self.static) if each is not None]
        found = ((path.relative_to(folder), path) for folder in folders for path in folder.rglob("*"))
        return {
            name.as_posix(): path
            for name, path in found
            if path.is_file() and not any(part.startswith(".") for part in name.parts)
        }

    def problems(self) -> list[str]:
        problems = [
            f"admin_router: {getattr(cls, '__name__', cls)} in models= is not a registered class. Register it"
            for cls in self.models or ()
            if cls not in self.host.registrations
        ]
        return problems + [
            f"admin_router: {folder} is not a folder"
            for folder in (self.templates, self.static)
            if folder is not None and not Path(folder).is_dir()
        ]
