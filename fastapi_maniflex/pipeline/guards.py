"""The stages that enforce access between the steps. They belong to no step, so no override can drop them."""

from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import Any

from pydantic import SecretStr

from fastapi_maniflex.errors import field_details
from fastapi_maniflex.model import binary
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.pipeline.derived_fields import choose_derived_fields
from fastapi_maniflex.pipeline.http.form_data import subrequest_options
from fastapi_maniflex.pipeline.logs import PRINCIPAL_KEY
from fastapi_maniflex.pipeline.nested_schemas import apply_schemas
from fastapi_maniflex.pipeline.path_parents import narrow_to_parents
from fastapi_maniflex.pipeline.related_access import (
    authorize_query,
    authorize_sources,
    concealed_in,
    visibility_of,
)
from fastapi_maniflex.pipeline.state.operation_context import SUBREQUEST_KEY, OperationContext
from fastapi_maniflex.pipeline.writes.increments import apply_increments, has_increments
from fastapi_maniflex.pipeline.writes.row_write import write_of


async def require_identity(ctx: OperationContext) -> None:
    """Reject an anonymous caller early, so that hooks after Auth can count on a principal."""
    if ctx.principal is None:
        _check_rule(ctx)
    ctx.principal = ctx.resource.access.with_permissions(ctx.principal)


async def authorize(ctx: OperationContext) -> None:
    """Check the operation's access rule, and that the caller's scope can be computed.

    This ends the Auth step, so a caller who may do nothing here learns nothing about what is valid.
    """
    if ctx.shared.is_system:
        return
    access = ctx.resource.access
    ctx.principal = access.with_permissions(ctx.principal)
    if ctx.resource.extensions.observers and ctx.row_operation is None:
        ctx.request.scope[PRINCIPAL_KEY] = ctx.principal
    _check_rule(ctx)
    if ctx.shared.prefix_parameters:
        await narrow_to_parents(ctx)
    if (action := ctx.action_spec) and not (action.address.has_key or action.is_batch):
        # The action is about no row. Whatever it reads has a scope of its own.
        return
    if access.is_scoped:
        # A hook may have used the scope before all that it depends on was set.
        ctx.cached_scope = None
        visibility = await visibility_of(ctx, ctx.resource, ctx.governing_operation)
        visibility.require(ctx.resource.model)
    if (view := access.model.view) is not None:
        await authorize_sources(ctx, view.sources)


def _check_rule(ctx: OperationContext) -> None:
    access = ctx.resource.access
    action = ctx.action_spec
    rule = access.rule(ctx.governing_operation) if action is None or action.rule is None else action.rule
    if not rule.allows(ctx.principal):
        subject = f"{ctx.operation} on {access.model.name}" if action is None else action.name
        raise access.refusal(ctx.principal, f"{subject} needs {rule}")


async def extend_subrequest_query(ctx: OperationContext) -> None:
    """Let the adapter that sent a subrequest add to its query. This happens once for each request."""
    options = subrequest_options(ctx.request)
    if options and options.extend_query and ctx.row_operation is None and SUBREQUEST_KEY not in ctx.notes:
        ctx.notes[SUBREQUEST_KEY] = True
        await options.extend_query(ctx)


async def admit(ctx: OperationContext) -> None:
    """Check access to the requested filters and includes, and strip protected fields from the body.

    This ends the Deserialize step.
    """
    if SUBREQUEST_KEY in ctx.request.scope:
        # The app may have replaced the Deserialize step, which otherwise does this.
        await extend_subrequest_query(ctx)
    if ctx.query.needs_authorization:
        await authorize_query(ctx)
    if ctx.catalog.has_fixed_responses and ctx.operation is not Operation.DELETE:
        await _apply_response_class(ctx)
    if ctx.catalog.has_derived_fields and ctx.operation is not Operation.DELETE and not ctx.query.aggregation:
        await choose_derived_fields(ctx, ctx.query.selection)
    if ctx.operation in WITH_BODY:
        await _admit_body(ctx)


async def _apply_response_class(ctx: OperationContext) -> None:
    """Make the query read what the route's response class shows."""
    # A row of a batch has the batch's query, which has been through here.
    if ctx.row_operation is None:
        is_exact = not (ctx.is_internal or ctx.shared.is_extra_route)
        if is_exact:
            ctx.query.selection.schema = ctx.resource.extensions.response_schemas.get(ctx.operation)
        await apply_schemas(ctx, ctx.query.selection, is_exact=is_exact)


async def _admit_body(ctx: OperationContext) -> None:
    """Reduce the body to what this caller may set, and add the values that a parent row gives."""
    resource = ctx.resource
    gate = resource.gate
    forced = ctx.row_operation.forced if ctx.row_operation is not None else {}
    from_path = ctx.path_values if ctx.shared.path_scope else {}
    if ctx.operation is Operation.UPDATE and has_increments(ctx.body):
        await apply_increments(ctx)
    if gate.has_schemas and not ctx.shared.is_system:
        ctx.body, sent = gate.parse_body(ctx.operation, _without_unlisted_columns(ctx), from_path | forced)
    else:
        ctx.body = gate.filter_body(ctx.body)
        sent = ctx.body.keys()
    for name in from_path:
        ctx.body.pop(name, None)
    ctx.unknown_keys = ctx.body.keys() - resource.model.fields.keys() - gate.inputs.keys()
    if resource.access.writable_by or resource.access.readable_by:
        _set_aside_forbidden(ctx, sent, from_path)
    ctx.body |= forced
    if resource.encoders and ctx.operation is Operation.UPDATE:
        await write_of(ctx).encode_ahead(_with_hashed_inputs(ctx))


def _set_aside_forbidden(ctx: OperationContext, sent: Collection[str], from_path: dict[str, Any]) -> None:
    """Move the values that this caller may not write out of the body, for `reject_forbidden_fields`."""
    column_of = ctx.resource.extensions.hashed_inputs
    names = [name for name in ctx.body if name in sent and _is_forbidden(ctx, column_of.get(name, name))]
    ctx.forbidden_values = {column_of.get(name, name): ctx.body.pop(name) for name in names}
    if ctx.operation is Operation.CREATE:
        # The client chose the parent in the path, as it would in the body.
        chosen = from_path.keys() - set(ctx.resource.gate.stamped)
        ctx.forbidden_values |= {name: from_path[name] for name in chosen if _is_forbidden(ctx, name)}


def _without_unlisted_columns(ctx: OperationContext) -> dict[str, Any]:
    """Return a batch row's body without the columns that the update class lacks, such as the row's key."""
    if ctx.row_operation is None or ctx.operation is Operation.CREATE:
        return ctx.body
    schema = ctx.resource.gate.schema(Operation.UPDATE)
    others = [
        field for name, field in ctx.resource.model.fields.items() if schema and name not in schema.columns
    ]
    keys = {key for field in others for key in field.input_names}
    return {key: value for key, value in ctx.body.items() if key not in keys}


def _with_hashed_inputs(ctx: OperationContext) -> dict[str, Any]:
    """Return the body with each password also under the name of the column that holds its hash."""
    body = dict(ctx.body)
    for source, column in ctx.resource.extensions.hashed_inputs.items():
        if source in ctx.resource.gate.inputs and (value := body.get(source)) is not None:
            body[column] = value.get_secret_value() if isinstance(value, SecretStr) else value
    return body


async def prepare_body(ctx: OperationContext) -> None:
    """Reject fields that the caller may not write, then hash passwords. Runs just before the DB step."""
    reject_forbidden_fields(ctx)
    if ctx.operation is Operation.CREATE and ctx.shared.runs_app_code and not ctx.shared.is_system:
        ctx.resource.gate.require_addressable(ctx.body)
    if ctx.resource.encoders:
        ctx.body = await write_of(ctx).encode(_with_hashed_inputs(ctx))


def reject_forbidden_fields(ctx: OperationContext) -> None:
    """Raise if the body changes a field that the caller may not write. Sending its current value is fine."""
    if not ctx.forbidden_values:
        return
    access = ctx.resource.access
    secrets = ctx.resource.gate.secrets
    unchanged_secrets, _ = secrets.classify(ctx.forbidden_values, ctx.stored, partial(concealed_in, ctx))
    problems = [
        (error_name(access.model.fields[name]), "You may not write this field")
        for name, value in ctx.forbidden_values.items()
        if name not in unchanged_secrets and not _changes_nothing(ctx, access.model.fields[name], value)
    ]
    if problems:
        details = field_details(problems)
        raise access.refusal(ctx.principal, "the body has fields that you may not write", details)


def _is_forbidden(ctx: OperationContext, name: str) -> bool:
    access = ctx.resource.access
    if name not in access.model.fields:
        return False
    if name in access.writable_by and not access.writable_by[name].allows(ctx.principal):
        return True
    # An immutable field accepts its own value, which would confirm a guess at a concealed one.
    is_fixed = ctx.operation is Operation.UPDATE and access.model.fields[name].immutable
    return is_fixed and name in access.readable_by and name in access.concealed_fields(ctx)


def _changes_nothing(ctx: OperationContext, spec: FieldSpec, value: Any) -> bool:
    """Return whether a value is the one that the field would have anyway, as far as the caller can know."""
    resource = ctx.resource
    if ctx.operation is Operation.CREATE:
        if spec.info.is_required():
            return False
        current = spec.info.get_default(call_default_factory=True, validated_data={})
    elif ctx.stored is not None and spec.readable and spec.name not in resource.access.concealed_fields(ctx):
        current = ctx.stored[spec.name]
    else:
        return False
    if spec.translated:
        complete = resource.gate.with_translations({spec.name: value}, ctx.stored, ctx.locale_preference)
        value = complete[spec.name]
    elif binary.uses_base64(resource.model, spec):
        with suppress(ValueError):
            value = binary.decode(value)
    return spec.codec.is_same(value, current)
