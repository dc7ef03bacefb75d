"""Stores changes of many-to-many links in a version's `diff`, and shows them under the caller's rules."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from sqlalchemy import select
from starlette.exceptions import HTTPException

from fastapi_maniflex._compat.pydantic_json import to_jsonable_python
from fastapi_maniflex.db.connection.executor import Executor
from fastapi_maniflex.db.read.key_lists import in_key_batch, key_batches
from fastapi_maniflex.db.read.reader import ResultPage
from fastapi_maniflex.db.sql.related import reached_by_relations
from fastapi_maniflex.db.sql.scope import AccessPath
from fastapi_maniflex.errors import ApiError
from fastapi_maniflex.model.output.serializer import Json
from fastapi_maniflex.model.spec import Key, Relation
from fastapi_maniflex.pipeline.related_access import authorize_relation, visibility_of
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.pipeline.writes.rules import LinkChange
from fastapi_maniflex.query.values import key_text, parse_key

# In a stored `diff`, this comes before a relation's name. No field's name can start with it.
_PREFIX = "links:"
# The key under which a version that has been read carries the link changes that the caller may see.
_VISIBLE = "visible links"


def stored_link_change(change: LinkChange) -> Json:
    """Return the entry of a stored `diff` for a change of links. Each key is a list of texts."""
    sides = {"old": change.before, "new": change.after}
    texts = {side: [[key_text((part,)) for part in key] for key in keys] for side, keys in sides.items()}
    return {_PREFIX + change.relation.name: texts}


async def authorize_link_changes(ctx: OperationContext, page: ResultPage) -> ResultPage:
    """Take the link changes out of each version's `diff`, and keep aside the part that the caller may see."""
    changes: dict[str, list[tuple[Any, Json]]] = {}
    for version in page.rows:
        diff = version.get("diff") or {}
        for name in [name for name in diff if name.startswith(_PREFIX)]:
            changes.setdefault(name.removeprefix(_PREFIX), []).append((version, diff.pop(name)))
    for name, entries in changes.items():
        if (relation := ctx.resource.model.relations.get(name)) is None:
            continue
        stored = {tuple(key) for _, sides in entries for keys in sides.values() for key in keys}
        visible = await _visible_targets(ctx, relation, stored)
        for version, sides in entries:
            shown = {
                side: [visible[key] for key in map(tuple, keys) if key in visible]
                for side, keys in sides.items()
            }
            if shown["old"] != shown["new"]:
                version.setdefault(_VISIBLE, {})[relation.public_name] = shown
    return page


def with_link_changes(output: list[Json], versions: Sequence[Any]) -> list[Json]:
    """Add what `authorize_link_changes` kept aside to the serialized versions."""
    for json, version in zip(output, versions, strict=True):
        if "diff" in json and _VISIBLE in version:
            json["diff"] = json["diff"] | version[_VISIBLE]
    return output


async def _visible_targets(ctx: OperationContext, relation: Relation, stored: set[Key]) -> dict[Key, Any]:
    """Return the JSON value of each stored key whose row the caller could see through an include."""
    target = relation.target
    if not _links_are_shared(ctx, relation):
        return {}
    try:
        await authorize_relation(ctx, relation)
        reached = reached_by_relations([relation])
        visibility = await visibility_of(ctx, ctx.resource, ctx.operation, reached=reached)
    except HTTPException as error:
        if error.status_code not in (401, 403):
            raise
        return {}
    texts_by_key = {}
    for texts in stored:
        # The type of the key may have changed since.
        with suppress(ApiError, ValueError):
            texts_by_key[parse_key(target, texts)] = texts

    def read(db: Executor) -> list[Key]:
        columns = [field.attribute for field in target.key]
        conditions = visibility.conditions(target, AccessPath.of(relation))
        statement = select(*columns).where(in_key_batch(columns, db.dialect), *conditions)
        found: list[Key] = []
        for batch in key_batches(texts_by_key):
            found += map(tuple, db.fetch(statement, {**visibility.parameters, **batch}))
        return found

    keys = [key for key in await ctx.unit.run(read) if key in texts_by_key]
    return {texts_by_key[key]: to_jsonable_python(key[0] if len(key) == 1 else key) for key in keys}


def _links_are_shared(ctx: OperationContext, relation: Relation) -> bool:
    """Return whether everyone who sees both ends of a link also sees the link.

    A link's own scope cannot be tested once the link is gone.
    """
    link = ctx.catalog.resources.get(relation.link.resource_id) if relation.link else None
    if link is None:
        return True
    access = link.access
    if access.owner or access.conditions or access.forced:
        return False
    if access.tenant and not ctx.resource.access.tenant:
        return False
    return all(parent.target in (relation.source, relation.target) for parent in access.parents)
