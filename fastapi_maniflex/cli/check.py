"""Check the declarations, as start-up does. This needs no database."""

import asyncio
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from types import GenericAlias

from fastapi import FastAPI

from fastapi_maniflex._compat.fastapi.routers import IncludePoint
from fastapi_maniflex.access.permissions import UNGUARDED, Authenticated
from fastapi_maniflex.blueprints.privacy import looks_personal
from fastapi_maniflex.cli.project import Project
from fastapi_maniflex.discovery import runtimes_of
from fastapi_maniflex.errors import ConfigurationError, hint
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import READING
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.route_keys import RouteKey
from fastapi_maniflex.routing.solving import reads_credentials
from fastapi_maniflex.runtime import Runtime
from fastapi_maniflex.setup.findings import Finding, collect_findings
from fastapi_maniflex.setup.tenancy_findings import SESSION_SETUP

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
    _build_documents(project)
    findings = dict(_findings(project)) if options.production or options.allow else {}
    # These two are always accepted, because their findings depend on the environment.
    known = {*findings, _AUTO_MIGRATE, SESSION_SETUP}
    problems = [
        f"--allow {name} names no finding; {hint(name, known)}" for name in options.allow if name not in known
    ]
    if options.production:
        problems += [
            f"{text} (--allow {name})" for name, text in findings.items() if name not in options.allow
        ]
    if problems:
        raise ConfigurationError(*problems)
    # Each runtime has one registration that is not a model: it holds the app's own actions.
    print(f"No problems in {sum(len(runtime.registrations) - 1 for runtime in project.runtimes)} models.")
    return 0


def _build_documents(project: Project) -> None:
    """Build every OpenAPI document and schema, which a running app does only when they are first used."""
    apps = [app for root in project.apps for app, _ in runtimes_of(root)]
    for runtime in project.runtimes:
        # A model that no app serves may still be included, and a route may be hidden from the document.
        every_model = FastAPI(openapi_url=None)
        for registration in runtime.registrations.values():
            if registration.cls is not App:
                schemas = registration.schemas
                path = f"/{len(every_model.routes)}"
                types = GenericAlias(tuple, (schemas.record, schemas.create, schemas.update))
                every_model.add_api_route(path, lambda: None, name=registration.name, response_model=types)
        apps.append(every_model)
    for app in dict.fromkeys([*project.apps, *apps]):
        try:
            app.openapi()
        except ConfigurationError:
            raise
        except Exception as error:
            raise ConfigurationError(
                f"The OpenAPI document cannot be built: {type(error).__name__}: {error}"
            ) from error


def _findings(project: Project) -> Iterator[tuple[str, str]]:
    """Yield what is unsafe to deploy, as pairs of a name for `--allow` and a message."""
    if any(runtime.auto_migrate for runtime in project.runtimes):
        yield _AUTO_MIGRATE, "auto_migrate is on. Turn it off, and run Alembic when you deploy"
    yield from _open_writes(project)
    for runtime in project.runtimes:
        for resource in runtime.catalog().resources.values():
            yield from _unscoped_children(runtime.catalog(), resource)
            yield from _exposed_fields(resource)
        yield from collect_findings(runtime.safety_checks, runtime.catalog())
        yield from asyncio.run(_database_findings(runtime))


async def _database_findings(runtime: Runtime) -> list[Finding]:
    try:
        return await runtime.database_findings()
    finally:
        await runtime.stop()


def _open_writes(project: Project) -> Iterator[tuple[str, str]]:
    """Yield a finding for each write route that anyone may call."""
    for registration, mount in project.served:
        for key in registration.route_keys():
            # A batch is open only if its operation's own route is.
            if key.address.method == "GET" or (key.action is not None and key.action.is_batch):
                continue
            if _is_open(project, registration, mount, key):
                route = f"{registration.methods(key)[0]} {mount.prefix}{registration.route_path(*key)}"
                public = "Public" if key.action else f'{{"{key.governing_operation}": Public}}'
                message = f"Anyone may {route}. Add auth=, or say access={public}"
                yield f"{registration.name}.{key.name}", message


def _exposed_fields(resource: CompiledResource) -> Iterator[tuple[str, str]]:
    """Yield a finding for each personal-looking field that every caller may read."""
    access = resource.access
    # A model with no routes can still be included.
    reads = [read for read in READING if read in resource.operations or not resource.operations]
    unlimited = not access.is_scoped or (access.see_all.allows(None) and not access.tenant)
    if unlimited and any(rule is Authenticated or rule.allows(None) for rule in map(access.rule, reads)):
        for name, field in resource.model.fields.items():
            if field.readable and name not in access.readable_by and _is_personal(field):
                label = f"{resource.model.name}.{name}"
                fix = "Give the model a scope or a rule for read, or the field ReadableBy"
                yield label, f"{label} looks personal, and every caller may read it. {fix}"


def _unscoped_children(catalog: Catalog, resource: CompiledResource) -> Iterator[tuple[str, str]]:
    """Yield a finding for each required reference from an unscoped model to a scoped one.

    A row that cannot exist without a scoped row most likely belongs to the same owner.
    """
    model = resource.model
    rules = [resource.access.rule(operation) for operation in resource.operations]
    if resource.access.is_scoped or not any(rule is Authenticated or rule is UNGUARDED for rule in rules):
        return
    for reference in model.references:
        field = reference.fields[0]
        parent = reference.target
        if parent and not field.column.nullable and catalog.resources[parent.resource_id].access.is_scoped:
            yield (
                f"{model.name}.{field.name}",
                f"{model.name} has no scope, though its {parent.name} has. Add scope=Through({field.name!r})",
            )


def _is_personal(field: FieldSpec) -> bool:
    can_hold_data = field.codec.kind is not Kind.BOOLEAN and not field.column.foreign_keys
    return can_hold_data and looks_personal(field.name)


def _is_open(project: Project, registration: Registration, mount: IncludePoint, key: RouteKey) -> bool:
    """Return whether no authentication, rule, scope, hook or dependency protects a route."""
    access = registration.host.catalog().resources[registration.resource_id].access
    endpoint = registration.endpoint(*key)
    dependencies = [*mount.dependencies, *registration.route_dependencies(key)]
    return not (
        registration.options.auth is not None
        or endpoint.rule is not UNGUARDED
        or (access.is_scoped and (key.action is None or key.address.has_key))
        or endpoint.has_auth_hooks
        or registration.steps.auth in project.overrides
        or any(map(reads_credentials, dependencies))
    )
