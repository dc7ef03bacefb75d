"""Check the declarations, as start-up does, without connecting to a database."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator

from fastapi_maniflex.access.permissions import UNGUARDED, Authenticated
from fastapi_maniflex.blueprints.privacy import looks_personal
from fastapi_maniflex.cli.loading import Project
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import READING
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource
from fastapi_maniflex.routing.internals.routers import IncludePoint
from fastapi_maniflex.routing.internals.solving import reads_credentials
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import RouteKey

_AUTO_MIGRATE = "auto-migrate"


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--production", action="store_true", help="also fail on what is unsafe to deploy")
    parser.add_argument(
        "--allow",
        action="append",
        default=[],
        metavar="NAME",
        help="declare a finding as intended; repeatable",
    )


def run(project: Project, options: Namespace) -> int:
    for runtime in project.runtimes:
        runtime.freeze(project.overrides)
    findings = dict(_findings(project)) if options.production or options.allow else {}
    # That one follows the environment, and one command may be run in several.
    known = {*findings, _AUTO_MIGRATE}
    problems = [
        f"--allow {name} names no finding; {hint(name, known)}" for name in options.allow if name not in known
    ]
    if options.production:
        problems += [
            f"{text} (--allow {name})" for name, text in findings.items() if name not in options.allow
        ]
    if problems:
        raise ConfigurationError(*problems)
    # One registration of each holds the app's own actions.
    print(f"No problems in {sum(len(runtime.registrations) - 1 for runtime in project.runtimes)} models.")
    return 0


def _findings(project: Project) -> Iterator[tuple[str, str]]:
    """Each with the name under which it can be allowed."""
    if any(runtime.auto_migrate for runtime in project.runtimes):
        yield _AUTO_MIGRATE, "auto_migrate is on. Turn it off, and run Alembic when you deploy"
    for registration, place in project.served:
        for served in registration.route_keys():
            # A batch is open only if its operation's own route is.
            is_batch = served.action is not None and served.action.is_batch
            if (
                served.address.method != "GET"
                and not is_batch
                and _is_open(project, registration, place, served)
            ):
                route = f"{served.address.method} {place.prefix}{registration.route_path(*served)}"
                public = "Public" if served.action else f'{{"{served.governing_operation}": Public}}'
                yield (
                    f"{registration.name}.{served.name}",
                    f"Anyone may {route}. Add auth=, or say access={public}",
                )
    for runtime in project.runtimes:
        for resource in runtime.catalog().resources.values():
            access, model = resource.access, resource.model
            yield from _unscoped_children(runtime.catalog(), resource)
            # A model with no routes can still be included.
            readings = [each for each in READING if each in resource.operations or not resource.operations]
            unlimited = not access.is_scoped or (access.see_all.allows(None) and not access.tenant)
            if unlimited and any(
                rule is Authenticated or rule.allows(None) for rule in map(access.rule, readings)
            ):
                for name, field in model.fields.items():
                    if field.readable and name not in access.readable_by and _is_personal(field):
                        fix = "Give the model a scope or a rule for read, or the field ReadableBy"
                        yield (
                            f"{model.name}.{name}",
                            f"{model.name}.{name} looks personal, and every caller may read it. {fix}",
                        )


def _unscoped_children(catalog: Catalog, resource: CompiledResource) -> Iterator[tuple[str, str]]:
    """A row that cannot exist without a scoped one most likely belongs to the same owner."""
    model, rules = resource.model, [resource.access.rule(each) for each in resource.operations]
    if resource.access.is_scoped or not any(rule is Authenticated or rule is UNGUARDED for rule in rules):
        return
    for reference in model.references:
        field, parent = reference.fields[0], reference.target
        if parent and not field.column.nullable and catalog.resource(parent.cls).access.is_scoped:
            yield (
                f"{model.name}.{field.name}",
                f"{model.name} has no scope, though its {parent.name} has. Add scope=Through({field.name!r})",
            )


def _is_personal(field: FieldSpec) -> bool:
    is_plain = field.codec.kind is not Kind.BOOLEAN and not field.column.foreign_keys
    return is_plain and looks_personal(field.name)


def _is_open(project: Project, registration: Registration, place: IncludePoint, served: RouteKey) -> bool:
    access, endpoint = (
        registration.host.catalog().resource(registration.cls).access,
        registration.endpoint(*served),
    )
    own = served.action.options.get("dependencies", ()) if served.action else ()
    return not (
        registration.options.auth is not None
        or endpoint.rule is not UNGUARDED
        or (access.is_scoped and (served.action is None or served.address.has_key))
        or endpoint.has_auth_hooks
        or registration.steps.auth in project.overrides
        or any(map(reads_credentials, [*place.dependencies, *registration.router.dependencies, *own]))
    )
