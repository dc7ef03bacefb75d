"""The stages between the steps. They belong to none, so that no override can drop them."""

from contextlib import suppress
from functools import partial
from typing import Any

from fastapi_maniflex.errors import field_details
from fastapi_maniflex.model import binary
from fastapi_maniflex.model.input.gate import error_name
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.operations import WITH_BODY, Operation
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.http.subrequests import SUBREQUEST_KEY, SubrequestOptions, subrequest_options
from fastapi_maniflex.pipeline.logs import PRINCIPAL_KEY
from fastapi_maniflex.pipeline.related_access import (
    authorize_query,
    authorize_sources,
    choose_expressions,
    concealed_in,
    visibility_of,
)
from fastapi_maniflex.pipeline.writes.row_write import encode, encode_ahead


async def require_identity(ctx: Context) -> None:
    """Before the hooks after Auth, so that on a protected route they can count on a principal."""
    access = ctx._entry.access
    if ctx.principal is None:
        access.check(ctx)
    ctx.principal = access.with_permissions(ctx.principal)


async def authorize(ctx: Context) -> None:
    """Closes the Auth step. A caller who may do nothing here learns nothing about what is valid."""
    if ctx._call.is_system:
        return
    access = ctx._entry.access
    ctx.principal = access.with_permissions(ctx.principal)
    if ctx._entry.extensions.observers and ctx._part is None:
        ctx.request.scope[PRINCIPAL_KEY] = ctx.principal
    access.check(ctx)
    if (action := ctx._action) and not (action.address.has_key or action.is_batch):
        # It is about no row. Whatever it reads has a scope of its own.
        return
    if access.is_scoped:
        # A hook may have used the scope before it had all that it depends on.
        ctx._known_scope = None
        visibility = await visibility_of(ctx, ctx._entry, ctx._governing)
        visibility.require(ctx._entry.model)
    if (view := access.model.view) is not None:
        await authorize_sources(ctx, view.sources)


async def extend_subrequest_query(ctx: Context) -> None:
    """Once for a request, whether or not the Deserialize step is ours."""
    options = subrequest_options(ctx.request)
    if options and options.extend_query and ctx._part is None and SubrequestOptions not in ctx._notes:
        ctx._notes[SubrequestOptions] = options
        await options.extend_query(ctx)


async def admit(ctx: Context) -> None:
    """Closes the Deserialize step: what the client asked for is held to what it may ask."""
    if SUBREQUEST_KEY in ctx.request.scope:
        await extend_subrequest_query(ctx)
    query, resource = ctx.query, ctx._entry
    if query.needs_authorization:
        await authorize_query(ctx)
    if ctx._call.catalog.has_expressions and ctx.operation is not Operation.DELETE and not query.aggregation:
        await choose_expressions(ctx, query.selection)
    if ctx.operation in WITH_BODY:
        ctx.body = resource.gate.filter_body(ctx.body)
        ctx._unknown_keys = ctx.body.keys() - resource.model.fields.keys()
        if resource.access.writable_by or resource.access.readable_by:
            ctx._withheld = {name: ctx.body.pop(name) for name in list(ctx.body) if _is_barred(ctx, name)}
        if ctx._part is not None:
            ctx.body |= ctx._part.forced
        if resource.encoders and ctx.operation is Operation.UPDATE:
            await encode_ahead(ctx._call, resource, ctx.body)


async def prepare_body(ctx: Context) -> None:
    """Opens the DB step."""
    reject_forbidden_fields(ctx)
    if ctx._entry.encoders:
        ctx.body = await encode(ctx._call, ctx._entry, ctx.body)


def _is_barred(ctx: Context, name: str) -> bool:
    access = ctx._entry.access
    if name not in access.model.fields:
        return False
    if name in access.writable_by and not access.writable_by[name].allows(ctx.principal):
        return True
    # An immutable field accepts its own value, which would confirm a guess at a concealed one.
    is_fixed = (
        ctx.operation is Operation.UPDATE
        and name in access.readable_by
        and access.model.fields[name].immutable
    )
    return is_fixed and name in access.concealed_fields(ctx)


def reject_forbidden_fields(ctx: Context) -> None:
    """A caller may send a field that it may not write only with the value that it would have anyway."""
    if not ctx._withheld:
        return
    access = ctx._entry.access
    echoed, _ = ctx._entry.gate.secrets.classify(ctx._withheld, ctx.stored, partial(concealed_in, ctx))
    fields = [access.model.fields[name] for name in ctx._withheld if name not in echoed]
    changed = [spec for spec in fields if not _changes_nothing(ctx, spec, ctx._withheld[spec.name])]
    if changed:
        details = field_details((error_name(spec), "You may not write this field") for spec in changed)
        raise access.refusal(ctx.principal, "the body has fields that you may not write", details)


def _changes_nothing(ctx: Context, spec: FieldSpec, value: Any) -> bool:
    if ctx.operation is Operation.CREATE:
        if spec.info.is_required():
            return False
        current = spec.info.get_default(call_default_factory=True, validated_data={})
    elif (
        ctx.stored is not None and spec.readable and spec.name not in ctx._entry.access.concealed_fields(ctx)
    ):
        current = ctx.stored[spec.name]
    else:
        return False
    if spec.translated:
        value = ctx._entry.gate.with_translations({spec.name: value}, ctx.stored, ctx._wish)[spec.name]
    elif binary.travels_as_base64(ctx._entry.model, spec):
        with suppress(ValueError):
            value = binary.decode(value)
    return spec.codec.is_same(value, current)
