"""List the generated routes, with who may use each."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator

from fastapi_maniflex.access.policy import AccessPolicy
from fastapi_maniflex.cli.project import Project


def add_options(parser: ArgumentParser) -> None:
    """Add nothing, because this command has no options."""


def run(project: Project, options: Namespace) -> int:
    rows = [("METHOD", "PATH", "MODEL", "OPERATION", "NEEDS", "SCOPE"), *_rows(project)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    return 0


def _rows(project: Project) -> Iterator[tuple[str, ...]]:
    for registration, mount in project.served:
        access = registration.host.catalog().resources[registration.resource_id].access
        for key in registration.route_keys():
            guards = [*mount.dependencies, *registration.route_dependencies(key)]
            calls = [getattr(guard, "dependency", guard) for guard in guards]
            names = [getattr(call, "__name__", type(call).__name__) for call in calls]
            rule = registration.endpoint(*key).rule
            needs = ", ".join(names if names and rule.allows(None) else [str(rule), *names])
            path = mount.prefix + registration.route_path(*key)
            for method in registration.methods(key):
                yield method, path, registration.name, key.name, needs, _describe_scope(access)


def _describe_scope(access: AccessPolicy) -> str:
    columns = {"tenant": access.tenant, "owner": access.owner}
    parts = [f"{kind} {spec.name}" for kind, spec in columns.items() if spec]
    parts += [f"through {parent.target.name}" for parent in access.parents if parent.target]
    parts += [f"forced {spec.name}" for spec in access.forced]
    if access.conditions:
        parts.append("condition")
    return ", ".join(parts)
