"""List the generated routes, with who may use each."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator

from fastapi_maniflex.access.policy import AccessPolicy
from fastapi_maniflex.cli.loading import Project


def add_options(parser: ArgumentParser) -> None:
    """It has none."""


def run(project: Project, options: Namespace) -> int:
    rows = [("METHOD", "PATH", "MODEL", "OPERATION", "NEEDS", "SCOPE"), *_rows(project)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    return 0


def _rows(project: Project) -> Iterator[tuple[str, ...]]:
    for registration, place in project.served:
        access = registration.host.catalog().resource(registration.cls).access
        guards = [*place.dependencies, *registration.router.dependencies]
        names = [
            getattr(call := getattr(each, "dependency", each), "__name__", type(call).__name__)
            for each in guards
        ]
        for served in registration.route_keys():
            rule = registration.endpoint(*served).rule
            needs = ", ".join(names if names and rule.allows(None) else [str(rule), *names])
            path = place.prefix + registration.route_path(*served)
            yield served.address.method, path, registration.name, served.name, needs, _scope(access)


def _scope(access: AccessPolicy) -> str:
    parts = [
        f"{kind} {spec.name}" for kind, spec in (("tenant", access.tenant), ("owner", access.owner)) if spec
    ]
    parts += [f"through {parent.target.name}" for parent in access.parents if parent.target]
    return ", ".join(
        parts + [f"forced {spec.name}" for spec in access.forced] + ["condition"] * bool(access.conditions)
    )
