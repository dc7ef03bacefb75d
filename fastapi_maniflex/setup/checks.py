"""Start-up checks on declarations that make sense only together."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from fastapi import params

from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.model.spec import Reference, Relation
from fastapi_maniflex.model.types.annotations import metadata_of
from fastapi_maniflex.operations import CRUD, READING, WITH_BODY, Operation, Step
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.hooks import Hook
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.routing.internals.solving import signature_of
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.routers import is_clash

_CAN_FILL_A_FIELD = (Step.VALIDATE, Step.SERVICE, Step.DB)


def path_problems(registrations: Collection[Registration]) -> Iterator[str]:
    owners: dict[str, Registration] = {}
    for registration in registrations:
        if registration.model is None:
            continue
        owner = (
            owners.setdefault(registration.path, registration) if registration.operations else registration
        )
        if owner is not registration:
            yield f"{registration.name}: {owner.name} already has the path {owner.path}. Give one a path="
        for base in {each.address.base for each in registration.route_keys() if each.address.base}:
            if (owner := owners.setdefault(base, registration)) is not registration:
                yield f"{registration.name}: {owner.name} has its path {base}. Give one a path="
        for route in registration.router.clashes():
            operation, variant = route.pipeline.key
            fix = (
                f"leave Operation.{operation.name} out of operations="
                if variant is None
                else f"drop {variant.name}"
            )
            yield (
                f"{registration.name}: two routes serve {min(route.methods or ())} {route.path}. "
                f"To replace the generated one, {fix}"
            )
        if Operation.ACTION in registration.operations:
            yield f"{registration.name}: operations= has ACTION, which is no route. Declare one with action()"
        for own in registration.router.routes if registration.cls is App else ():
            if any(
                is_clash(own, other)
                for each in registrations
                if each is not registration
                for other in each.router.routes
            ):
                yield f"The action at {getattr(own, 'path', '')} hides a generated route. Move it"
        if Operation.RESTORE in registration.operations and registration.model.deletion_mark is None:
            yield f"{registration.name}: Restore needs soft delete. Add SoftDelete, or drop Restore"


def hook_problems(hooks: Sequence[Hook], registrations: Mapping[type[Any], Registration]) -> Iterator[str]:
    for hook in hooks:
        for cls in hook.models or ():
            if cls not in registrations:
                name = getattr(cls, "__name__", repr(cls))
                yield f"Hook {hook.name}: models= has {name}, which is not a registered class. Register it"
        targets = [registrations[cls] for cls in hook.models or () if cls in registrations]
        offered = {operation for target in targets for operation in _hookable(target, hook, registrations)}
        if set(hook.operations or ()) == {Operation.ACTION} and hook.step not in (Step.AUTH, Step.RESPONSE):
            yield f"Hook {hook.name} would never run: an action has only Auth and Response. Pass it in hooks="
        if hook.models is not None and not hook.models:
            yield f"Hook {hook.name} would never run: models= is empty. Leave it out to mean every model"
        # An Auth hook also guards a model that is reached through another, routes or not.
        elif (
            targets and hook.step is not Step.AUTH and not any(map(hook.applies_to, offered))
        ) or hook.operations == ():
            names = " or ".join(target.name for target in targets) or "any model"
            yield f"Hook {hook.name} would never run: {names} has none of its operations. Change operations="


def _hookable(
    target: Registration, hook: Hook, registrations: Mapping[type[Any], Registration]
) -> set[Operation]:
    """The operations of a model whose requests a hook on that step could join."""
    is_nested = any(
        each.model.relations[name].target is target.model or each.model.relations[name].link is target.model
        for each in registrations.values()
        if each.model
        for name in each.extensions.nested()
    )
    has_actions = hook.step is Step.RESPONSE and any(each.action for each in target.route_keys())
    written = (*WITH_BODY, Operation.DELETE) if is_nested and not target.operations else ()
    seeded = [Operation.CREATE] if target.extensions.has_seed_file and hook.step is not Step.RESPONSE else []
    return {*target.operations, *written, *seeded, *([Operation.ACTION] if has_actions else [])}


def unwrapped_overrides(registration: Registration, overrides: Mapping[Any, Any]) -> Iterator[str]:
    """FastAPI would take a hook's `ctx` for a parameter of the request."""
    for step in Step:
        override = overrides.get(getattr(registration.steps, step))
        if step is not Step.AUTH and callable(override):
            first = next(iter(signature_of(override).parameters.values()), None)
            if first is None or not (first.name == "ctx" or first.annotation is Context):
                continue
            if not any(
                isinstance(each, params.Depends) for each in (first.default, *metadata_of(first.annotation))
            ):
                yield f"{registration.name}: the override of steps.{step} takes ctx. Wrap it in as_step(...)"


def unfillable_fields(
    registration: Registration, resource: CompiledResource, overridden: Collection[Any]
) -> Iterator[str]:
    """Fields that a new row needs, that clients may not send and that nothing else could set."""
    model, steps = resource.model, registration.steps
    declared = model.cls.__pydantic_decorators__
    could_be_filled = (
        Operation.CREATE not in registration.operations
        or any(
            hook.step in _CAN_FILL_A_FIELD and hook.applies_to(Operation.CREATE)
            for hook in registration.hooks
        )
        or any(getattr(steps, step) in overridden for step in _CAN_FILL_A_FIELD)
        or declared.model_validators
        or model.cls.__pydantic_post_init__
        or model.mapper.dispatch.before_insert
    )
    for field in () if could_be_filled else model.fields.values():
        if (
            field.required
            and not field.writable
            and not field.column.nullable
            and field.name not in (*resource.gate.stamped, *resource.gate.filled)
        ):
            yield (
                f"{model.name}.{field.name}: it is required, but clients may not send it, so no row could be "
                "created. Give it a default, or set it in a hook before Step.SERVICE"
            )


def public_access_problems(registration: Registration, resource: CompiledResource) -> Iterator[str]:
    """Operations that are declared public, on rows that only a known caller can have."""
    if registration.options.auth is None:
        return
    for operation in CRUD:
        if operation in resource.operations and resource.access.rule(operation).allows(None):
            for scoped in resource.scoped_by:
                asked = operation if scoped is resource or operation in READING else Operation.UPDATE
                if scoped.access.needs_identity(asked):
                    shareable = operation in READING and scoped.access.tenant is None
                    fix = (
                        f'add "see_all": Public to {scoped.model.name}' if shareable else "use scope= instead"
                    )
                    yield (
                        f"{resource.model.name}: {operation} is public, but its rows belong to an owner or a "
                        f"tenant. Make it not public, or {fix}"
                    )


def field_problems(resource: CompiledResource) -> Iterator[str]:
    model = resource.model
    if model.view is not None and not resource.operations.issubset(READING):
        yield f"{model.name}: a query model can only be listed and read. Change operations="
    for field in model.search.fields if model.search else ():
        if field.name in model.transforms:
            yield f"{model.name}.{field.name}: searching would reveal text that Transform changes. Drop one"
    taken = {*model.public_fields, *model.fields, *model.derived().values(), *model.public_relations}
    for key, field in model.companions().items():
        if key in taken:
            yield f"{model.name}.{field.name}: its map's name, {key!r}, is taken. Change suffix= in Locales"


def database_problems(resources: Mapping[type[Any], CompiledResource], *, has_session: bool) -> Iterator[str]:
    for resource in resources.values():
        model = resource.model
        if resource.database.engine is None and not has_session and model.cls is not App:
            yield f"{model.name} has no database. Pass a URL, an engine or session= to Maniflex, or database="
        linked: list[Reference | Relation] = [*model.references, *model.relations.values()]
        for target in {each.target for each in linked if each.target}:
            if resources[target.cls].database is not resource.database:
                yield (
                    f"{model.name}: it has a foreign key or a relationship to {target.name}, which is in "
                    "another database. Give both one database="
                )
        traced = [model.view and model.view.sources, *(field.sources for field in model.expressions.values())]
        for source in {each for sources in traced if sources for each in sources.models}:
            if resources.get(source.cls, resource).database is not resource.database:
                yield f"{model.name}: it reads {source.name}, in another database. Give both one database="
