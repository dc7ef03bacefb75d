"""Start-up checks for declarations that conflict with each other. Each yields one message per problem."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from fastapi import params
from pydantic import BaseModel

from fastapi_maniflex._compat.fastapi.dependencies import signature_of
from fastapi_maniflex._compat.pydantic import decorators_of
from fastapi_maniflex._compat.sqlalchemy_events import may_have_listener
from fastapi_maniflex.access.policy import AccessPolicy
from fastapi_maniflex.db.sql.dialects import get_dialect
from fastapi_maniflex.model.inheritance import relatives
from fastapi_maniflex.model.markers import Searchable
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.model.spec import ModelSpec, Reference, Relation, ResourceId
from fastapi_maniflex.model.types.annotations import metadata_of
from fastapi_maniflex.operations import CRUD, READING, WITH_BODY, Operation, Step
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.hooks import Hook
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.routing.routers import is_clash

_CAN_FILL_A_FIELD = (Step.VALIDATE, Step.SERVICE, Step.DB)


def path_problems(registrations: Collection[Registration]) -> Iterator[str]:
    """Report paths that two routes or models share, and operations that cannot have a route."""
    owners: dict[str, Registration] = {}
    for registration in registrations:
        if registration.model is None:
            continue
        if registration.operations and owners.setdefault(registration.path, registration) is not registration:
            owner = owners[registration.path]
            yield f"{registration.name}: {owner.name} already has the path {owner.path}. Give one a path="
        for base in {key.address.base for key in registration.route_keys() if key.address.base}:
            if (owner := owners.setdefault(base, registration)) is not registration:
                yield f"{registration.name}: {owner.name} has its path {base}. Give one a path="
        for route in registration.router.clashes():
            operation, extra = route.pipeline.key
            fix = f"drop {extra.name}" if extra else f"leave Operation.{operation.name} out of operations="
            yield (
                f"{registration.name}: two routes serve {min(route.methods or ())} {route.path}. "
                f"To replace the generated one, {fix}"
            )
        if Operation.ACTION in registration.operations:
            yield f"{registration.name}: operations= has ACTION, which is no route. Declare one with action()"
        if registration.cls is App:
            routers = [other.router for other in registrations if other is not registration]
            for action in registration.router.routes:
                if any(is_clash(action, route) for router in routers for route in router.routes):
                    yield f"The action at {getattr(action, 'path', '')} hides a generated route. Move it"
        if Operation.RESTORE in registration.operations and registration.model.deletion_mark is None:
            yield f"{registration.name}: Restore needs soft delete. Add SoftDelete, or drop Restore"


def hook_problems(hooks: Sequence[Hook], registrations: Mapping[ResourceId, Registration]) -> Iterator[str]:
    """Report hooks that name an unregistered model or could never run."""
    for hook in hooks:
        for cls in hook.models or ():
            if cls not in registrations:
                name = getattr(cls, "__name__", repr(cls))
                yield f"Hook {hook.name}: models= has {name}, which is not a registered class. Register it"
        targets = [each for each in registrations.values() if hook.models and hook in each.hooks]
        offered = {
            operation for target in targets for operation in _hookable_operations(target, hook, registrations)
        }
        if set(hook.operations or ()) == {Operation.ACTION} and hook.step not in (Step.AUTH, Step.RESPONSE):
            yield f"Hook {hook.name} would never run: an action has only Auth and Response. Pass it in hooks="
        # An Auth hook also guards a model that is reached through another, even if it has no routes.
        is_unused = targets and hook.step is not Step.AUTH and not any(map(hook.applies_to, offered))
        if hook.models is not None and not hook.models:
            yield f"Hook {hook.name} would never run: models= is empty. Leave it out to mean every model"
        elif is_unused or hook.operations == ():
            names = " or ".join(target.name for target in targets) or "any model"
            yield f"Hook {hook.name} would never run: {names} has none of its operations. Change operations="


def _hookable_operations(
    target: Registration, hook: Hook, registrations: Mapping[ResourceId, Registration]
) -> set[Operation]:
    """Return the operations on a model that run the hook's step, counting nested writes and seeds."""
    nested_relations = [
        parent.model.relations[name]
        for parent in registrations.values()
        if parent.model
        for name in parent.extensions.nested()
    ]
    is_nested = any(target.model is rel.target or target.model is rel.link for rel in nested_relations)
    operations = set(target.operations)
    if is_nested and not target.operations:
        operations |= {*WITH_BODY, Operation.DELETE}
    if hook.step is not Step.RESPONSE and target.extensions.has_seed_file:
        operations.add(Operation.CREATE)
    if hook.step is Step.RESPONSE and any(key.action for key in target.route_keys()):
        operations.add(Operation.ACTION)
    return operations


def unwrapped_overrides(registration: Registration, overrides: Mapping[Any, Any]) -> Iterator[str]:
    """Report step overrides that take `ctx` but are not wrapped in `as_step`.

    FastAPI would treat their `ctx` as a request parameter.
    """
    for step in Step:
        override = overrides.get(getattr(registration.steps, step))
        if step is not Step.AUTH and callable(override):
            first = next(iter(signature_of(override).parameters.values()), None)
            if first is None or not (first.name == "ctx" or first.annotation is Context):
                continue
            markers = (first.default, *metadata_of(first.annotation))
            if not any(isinstance(marker, params.Depends) for marker in markers):
                yield f"{registration.name}: the override of steps.{step} takes ctx. Wrap it in as_step(...)"


def unfillable_fields(
    registration: Registration, resource: CompiledResource, overridden: Collection[Any]
) -> Iterator[str]:
    """Report fields that a new row requires, but that neither a client nor the app's code could set."""
    model = resource.model
    hooks = [hook for hook in registration.hooks if hook.step in _CAN_FILL_A_FIELD]
    if (
        Operation.CREATE not in registration.operations
        or any(hook.applies_to(Operation.CREATE) for hook in hooks)
        or any(getattr(registration.steps, step) in overridden for step in _CAN_FILL_A_FIELD)
        or decorators_of(model.pydantic_class).model_validators
        or model.pydantic_class.model_post_init is not BaseModel.model_post_init
        or may_have_listener(model.mapper, "before_insert")
    ):
        return
    gate = resource.gate
    for field in model.fields.values():
        # A path's parent or a nested write may give a foreign key that the request class leaves out.
        may_have_parent = field.writable and bool(field.column.foreign_keys)
        is_set = may_have_parent or field.name in (
            *gate.body_fields(Operation.CREATE),
            *gate.stamped,
            *gate.filled,
        )
        if field.required and not field.column.nullable and not is_set:
            yield (
                f"{model.name}.{field.name}: it is required, but clients may not send it, so no row could be "
                "created. Give it a default, or set it in a hook before Step.SERVICE"
            )


def public_access_problems(registration: Registration, resource: CompiledResource) -> Iterator[str]:
    """Report public operations on rows that belong to an owner or a tenant, and so need a known caller."""
    if registration.options.auth is None:
        return
    for operation in CRUD:
        if operation in resource.operations and resource.access.rule(operation).allows(None):
            for scoped in resource.scoped_by:
                required = operation if scoped is resource or operation in READING else Operation.UPDATE
                if scoped.access.needs_identity(required):
                    shareable = operation in READING and scoped.access.tenant is None
                    fix = (
                        f'add "see_all": Public to {scoped.model.name}' if shareable else "use scope= instead"
                    )
                    yield (
                        f"{resource.model.name}: {operation} is public, but its rows belong to an owner or a "
                        f"tenant. Make it not public, or {fix}"
                    )


def field_problems(resource: CompiledResource) -> Iterator[str]:
    """Report a writable query model, fields that reveal too much, and clashing translation keys."""
    model = resource.model
    if model.view is not None and not resource.operations.issubset(READING):
        yield f"{model.name}: a query model can only be listed and read. Change operations="
    searchable = model.search.fields if model.search else ()
    for field in searchable:
        # A search skips a transformed field that only the wildcard has marked.
        if field.name in model.transforms and field.marker(Searchable):
            yield f"{model.name}.{field.name}: searching would reveal text that Transform changes. Drop one"
    for name in resource.encoders:
        if model.fields[name].readable:
            yield f"{model.name}.{name}: clients could read the hash. Mark the field WriteOnly"
    taken = {*model.public_fields, *model.fields, *model.computed_names().values(), *model.public_relations}
    for key, field in model.companions().items():
        if key in taken:
            yield f"{model.name}.{field.name}: its map's name, {key!r}, is taken. Change suffix= in Locales"


def database_problems(
    resources: Mapping[ResourceId, CompiledResource], *, has_session: bool
) -> Iterator[str]:
    """Report models that have no database, or that refer to or read a model in another database."""
    for resource in resources.values():
        model = resource.model
        if resource.database.engine is None and not has_session and model.cls is not App:
            yield f"{model.name} has no database. Pass a URL, an engine or session= to Maniflex, or database="
        engine = resource.database.engine
        if engine is not None:
            yield from get_dialect(engine.dialect.name).model_problems(model)
        links: list[Reference | Relation] = [*model.references, *model.relations.values()]
        if resources[model.primary.resource_id].database is not resource.database:
            yield f"{model.name}: {model.primary.name} has its table in another database. Drop database="
        for target in {link.target for link in links if link.target}:
            if resources[target.resource_id].database is not resource.database:
                yield (
                    f"{model.name}: it has a foreign key or a relationship to {target.name}, which is in "
                    "another database. Give both one database="
                )
        traced = [model.view and model.view.sources, *(field.sources for field in model.expressions.values())]
        for source in {source for sources in traced if sources for source in sources.models}:
            if resources.get(source.resource_id, resource).database is not resource.database:
                yield f"{model.name}: it reads {source.name}, in another database. Give both one database="


def inherited_scope_problems(policies: Mapping[ModelSpec, AccessPolicy]) -> Iterator[str]:
    """Report a subclass and its base that differ in scope. Either would show rows that the other hides."""

    def parts(access: AccessPolicy) -> tuple[Any, ...]:
        parents = {field.name for reference in access.parents for field in reference.fields}
        return access.stamped, parents, bool(access.conditions)

    for model in (model for model in policies if model.mapper.inherits and model.first is None):
        for base in relatives(model, policies):
            is_base = base.first is None and issubclass(model.cls, base.cls)
            if is_base and parts(policies[model]) != parts(policies[base]):
                yield f"{model.name} and its base {base.name} share rows. Give both the same scope"
