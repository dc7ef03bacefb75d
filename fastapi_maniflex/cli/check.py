"""Check the declarations, as start-up does, without connecting to a database."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator

from fastapi_maniflex.cli.loading import Project
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.kinds import Kind
from fastapi_maniflex.model.naming import snake_case
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.pipeline.rules import UNGUARDED, Authenticated
from fastapi_maniflex.pipeline.vocabulary import READING, Operation, governing
from fastapi_maniflex.routing.internals.routers import Mounting
from fastapi_maniflex.routing.internals.solving import reads_credentials
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.variants import ROUTES

_PERSONAL = re.compile(
    r"(^|_)(e_?mail|phone|mobile|address|street|postal_code|postcode|zip_code|(first|last|full|sur)_?name"
    r"|birth(day|date)?|dob|ssn|social_security|national_id|tax_id|passport|iban|card_number|salary"
    r"|password|secret|token|api_key)\d*($|_)"
)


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
    findings = dict(_findings(project)) if options.production else {}
    problems = [f"{text} (--allow {name})" for name, text in findings.items() if name not in options.allow]
    if problems:
        raise ConfigurationError(*problems)
    print(f"No problems in {sum(len(runtime.registrations) for runtime in project.runtimes)} models.")
    return 0


def _findings(project: Project) -> Iterator[tuple[str, str]]:
    """Each with the name under which it can be allowed."""
    if any(runtime.auto_migrate for runtime in project.runtimes):
        yield "auto-migrate", "auto_migrate is on. Turn it off, and run Alembic when you deploy"
    for registration, place in project.served:
        for operation in filter(registration.operations.__contains__, ROUTES):
            if operation not in READING and _is_open(project, registration, place, operation):
                route = f"{ROUTES[operation].method} {place.prefix}{registration.route_path(operation)}"
                fix = f'Add auth=, or say access={{"{governing(operation)}": Public}}'
                yield f"{registration.name}.{operation}", f"Anyone may {route}. {fix}"
    for runtime in project.runtimes:
        for entry in runtime.catalog().entries.values():
            access, model = entry.access, entry.model
            # A model with no routes can still be included.
            readings = [each for each in READING if each in entry.operations or not entry.operations]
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


def _is_personal(field: FieldSpec) -> bool:
    is_plain = field.storage.kind is not Kind.BOOLEAN and not field.column.foreign_keys
    return is_plain and bool(_PERSONAL.search(snake_case(field.name)))


def _is_open(project: Project, registration: Registration, place: Mounting, operation: Operation) -> bool:
    access = registration.host.catalog().entry(registration.cls).access
    return not (
        registration.options.auth is not None
        or access.rule(operation) is not UNGUARDED
        or access.is_scoped
        or registration.endpoint(operation).has_auth_hooks
        or registration.steps.auth in project.overrides
        or any(map(reads_credentials, [*place.dependencies, *registration.router.dependencies]))
    )
