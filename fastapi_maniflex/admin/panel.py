"""The admin panel's configuration, templates and static files."""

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
    """The options given to `admin_router`, and the state that its requests share."""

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
        """The section of each model that is a singleton or can be listed, by slug."""
        resources = self.host.catalog().resources
        registrations = self.host.registrations
        chosen = list(registrations.values())
        if self.models is not None:
            chosen = [each for cls in self.models for each in chosen if each.cls is cls]
        sections = [Section(each, resources[each.resource_id]) for each in chosen]
        return {
            section.slug: section
            for section in sections
            if section.is_singleton or Operation.LIST in section.resource.operations
        }

    @cached_property
    def environment(self) -> Any:
        """The Jinja environment, in which the app's templates take precedence over the built-in ones."""
        with requires_extra("admin"):
            import jinja2
        built_in = jinja2.FileSystemLoader(_HERE / "templates")
        # The prefix lets an app's template extend the one that it replaces.
        loaders = [built_in, jinja2.PrefixLoader({"maniflex": built_in})]
        if self.templates is not None:
            loaders.insert(0, jinja2.FileSystemLoader(self.templates))
        return jinja2.Environment(
            loader=jinja2.ChoiceLoader(loaders), autoescape=True, trim_blocks=True, lstrip_blocks=True
        )

    @cached_property
    def assets(self) -> dict[str, Path]:
        """The static files by URL path, without hidden ones. The app's files replace the built-in ones."""
        folders = [Path(folder) for folder in (_HERE / "static", self.static) if folder is not None]
        paths = ((path.relative_to(folder), path) for folder in folders for path in folder.rglob("*"))
        return {
            name.as_posix(): path
            for name, path in paths
            if path.is_file() and not any(part.startswith(".") for part in name.parts)
        }

    def problems(self) -> list[str]:
        """Return the configuration problems to report at start-up."""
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
