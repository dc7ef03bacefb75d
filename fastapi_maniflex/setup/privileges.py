"""Finds privileges that ordinary callers may write, and credentials that clients may read or write."""

from collections.abc import Iterator

from fastapi_maniflex.access.permissions import Blocked, Principal, Public, Rule, calls_app
from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.pipeline.state.catalog import Catalog, CompiledResource
from fastapi_maniflex.setup.findings import Finding
from fastapi_maniflex.setup.sensitive_names import (
    Credential,
    credential_kind,
    looks_like_account,
    looks_like_privilege,
    names_rights,
)

# A caller with the roles that apps give to everyone.
_ORDINARY = Principal(user_id=0, tenant_id=0, roles=("user", "member", "customer", "authenticated", "guest"))
_PRIVILEGE_FIX = (
    'Mark it WritableBy(HasRole("admin")) or ReadOnly. If this is intended, mark it WritableBy(Public)'
)


def privilege_findings(catalog: Catalog) -> Iterator[Finding]:
    """Yield a finding for each field whose name suggests more protection than it has."""
    for resource in catalog.resources.values():
        model = resource.model
        in_account = looks_like_account(model) or model.key == (resource.access.owner,)
        for field in model.fields.values():
            label = f"{model.name}.{field.name}"
            if credential := credential_kind(model, field, in_account=in_account):
                if problem := _credential_problem(catalog, resource, field, credential):
                    yield Finding(label, f"{label} looks like a credential, and {problem}")
            elif looks_like_privilege(field, in_account=in_account) and _is_open(catalog, resource, field):
                fix = _PRIVILEGE_FIX
                yield Finding(
                    label, f"{label} looks like a privilege, and ordinary callers may set it. {fix}"
                )
        if in_account:
            yield from _linked_rights(catalog, resource)


def _credential_problem(
    catalog: Catalog, resource: CompiledResource, field: FieldSpec, credential: Credential
) -> str | None:
    """Return what clients may do with a credential and how to stop that, or None if it is protected."""
    is_readable = (
        field.readable
        and _is_served(catalog, resource)
        and not is_masked(resource.model, field)
        and not _is_decided(resource, resource.access.readable_by.get(field.name))
    )
    is_writable = credential is not Credential.SUPPLIED and _is_stored_as_sent(catalog, resource, field)
    if credential is Credential.PASSWORD and field.marker(Encrypted):
        # A password that can be decrypted is meant for another system.
        is_writable = False
    if not (is_readable or is_writable):
        return None
    abilities = {"read it": is_readable, "store any value in it": is_writable}
    can = " and ".join(ability for ability, applies in abilities.items() if applies)
    markers = {"ReadableBy(Public)": is_readable, "WritableBy(Public)": is_writable}
    intended = " and ".join(marker for marker, applies in markers.items() if applies)
    fix = "Mark it Hidden, and set it in your own code"
    if credential is Credential.PASSWORD:
        fix = f"Mark it WriteOnly, and use HashField({field.name!r})"
    elif credential is Credential.SUPPLIED:
        fix = "Mark it WriteOnly or Hidden"
    return f"clients may {can}. {fix}. If this is intended, mark it {intended}"


def _is_decided(resource: CompiledResource, rule: Rule | None) -> bool:
    """Return whether a field rule keeps ordinary callers out, or says with `Public` that it need not."""
    if rule is None:
        return False
    return rule is Public or not _admits_ordinary(resource, rule)


def _admits_ordinary(resource: CompiledResource, rule: Rule) -> bool:
    # The app's own functions are not called with a made-up caller. They are taken to be strict.
    if calls_app(rule):
        return rule.allows(None)
    return rule.allows(resource.access.with_permissions(_ORDINARY))


def _is_stored_as_sent(catalog: Catalog, resource: CompiledResource, field: FieldSpec) -> bool:
    """Return whether any client, however privileged, may write a field that is not hashed on the way."""
    is_unguarded = _accepts(resource, field) and field.name not in resource.encoders
    return is_unguarded and any(
        _is_offered(catalog, resource, each) for each in _operations_setting(resource, field)
    )


def _is_open(catalog: Catalog, resource: CompiledResource, field: FieldSpec) -> bool:
    """Return whether an ordinary caller may write a field."""
    if not _accepts(resource, field):
        return False
    if any(field.name in rule._guarded_fields for rule in resource.extensions.write_rules):
        return False
    return any(
        _ordinary_may(catalog, resource, operation) for operation in _operations_setting(resource, field)
    )


def _accepts(resource: CompiledResource, field: FieldSpec) -> bool:
    """Return whether a body may have a field, with no `WritableBy` that settles who may send it."""
    is_accepted = field.name in resource.gate.writable and field.name not in resource.extensions.stripped
    return is_accepted and not _is_decided(resource, resource.access.writable_by.get(field.name))


def _operations_setting(resource: CompiledResource, field: FieldSpec) -> list[Operation]:
    operations = [Operation.CREATE] if field.immutable or field.is_key else WITH_BODY
    return [each for each in operations if field.name in resource.gate.body_fields(each)]


def _nesting_parents(catalog: Catalog, resource: CompiledResource) -> list[CompiledResource]:
    """Return the other models whose bodies may contain rows of a model."""
    return [
        parent
        for parent in catalog.resources.values()
        for name in parent.extensions.nested()
        if parent is not resource
        and resource.model in (parent.model.relations[name].target, parent.model.relations[name].link)
    ]


def _is_offered(catalog: Catalog, resource: CompiledResource, operation: Operation) -> bool:
    """Return whether a write has a route that is not blocked, or can be nested if there are no routes."""
    if resource.access.rule(operation) is Blocked:
        return False
    return (
        operation in resource.operations if resource.operations else bool(_nesting_parents(catalog, resource))
    )


def _ordinary_may(catalog: Catalog, resource: CompiledResource, operation: Operation) -> bool:
    """Return whether an ordinary caller may run a write, through its route or through a parent's."""
    if not _admits_ordinary(resource, resource.access.rule(operation)):
        return False
    if resource.operations:
        return operation in resource.operations
    return any(
        each in parent.operations and _admits_ordinary(parent, parent.access.rule(each))
        for parent in _nesting_parents(catalog, resource)
        for each in WITH_BODY
    )


def _is_served(catalog: Catalog, resource: CompiledResource) -> bool:
    """Return whether a model's rows can be in a response. A write returns its row, and so does an include."""
    return bool(resource.operations - {Operation.DELETE}) or any(
        relation.target is resource.model
        for other in catalog.resources.values()
        for relation in other.model.relations.values()
    )


def _linked_rights(catalog: Catalog, resource: CompiledResource) -> Iterator[Finding]:
    """Yield a finding for each many-to-many relation, such as `roles`, that ordinary callers may write."""
    if not any(_ordinary_may(catalog, resource, operation) for operation in WITH_BODY):
        return
    for name in resource.extensions.nested():
        relation = resource.model.relations[name]
        if relation.link_table is None or not names_rights(name):
            continue
        link = catalog.resources.get(relation.link.resource_id) if relation.link else None
        if link is None or _ordinary_may(catalog, link, Operation.CREATE):
            label = f"{resource.model.name}.{name}"
            fix = "Leave it out of NestedWrites, or register its link model with a stricter access="
            yield Finding(label, f"{label} looks like a privilege, and ordinary callers may set it. {fix}")
