"""Searches several models at once, each under its own rules."""

import re
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from starlette.exceptions import HTTPException

from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.db.sql.fulltext import INDEXED_CHARACTERS
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.context import SearchHit
from fastapi_maniflex.pipeline.http.disconnects import run_read
from fastapi_maniflex.pipeline.related_access import readable_search, visibility_of
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.query.parse import parse_search
from fastapi_maniflex.query.query import Query, Selection, TextSearch

_WORD = re.compile(r"\w+")
# A snippet's characters before the first match, and in all.
_BEFORE = 50
_LENGTH = 200
_SHORTEST_STEM = 3
_LONGEST_ENDING = 4


async def search(
    ctx: OperationContext,
    text: str,
    models: Iterable[type[Any]] | None,
    limit: int,
    per_model: int | None,
    authorize: Callable[[CompiledResource], Awaitable[OperationContext]],
    refusals: list[HTTPException] | None = None,
) -> list[SearchHit]:
    """Return the best hits of several models. A model that rejects the caller is left out.

    `authorize` returns the caller's context for a model's list. Its rejections are added to `refusals`.
    """
    catalog = ctx.catalog
    if models is None:
        searchable = [resource for resource in catalog.primary_resources if resource.model.search]
        resources = [resource for resource in searchable if Operation.LIST in resource.operations]
    else:
        resources = [catalog.resource(cls) for cls in dict.fromkeys(models)]
    found: list[list[SearchHit]] = []
    for resource in resources:
        if resource.model.search is None:
            raise LookupError(f"{resource.model.name} has no Searchable field")
        if limit < 1 or (text_search := parse_search(resource.model, text, catalog.limits)) is None:
            return []
        try:
            caller = await authorize(resource)
            text_search = readable_search(caller, text_search)
        except HTTPException as refusal:
            if refusal.status_code not in (401, 403):
                raise
            if refusals is not None:
                refusals.append(refusal)
            continue
        found.append(await _hits(caller, text_search, limit))
    share = max(1, limit // max(1, len(found))) if per_model is None else per_model
    # Each model's best go first, and the best of the rest fill what is left.
    ranked = sorted(
        ((place >= share, -hit.score, hit) for hits in found for place, hit in enumerate(hits)),
        key=lambda each: each[:2],
    )
    return sorted((hit for _, _, hit in ranked[:limit]), key=lambda hit: -hit.score)


async def _hits(caller: OperationContext, text_search: TextSearch, limit: int) -> list[SearchHit]:
    """Return one model's best hits, in the caller's scope."""
    model = caller.resource.model
    selection = Selection(model, frozenset(field.name for field in text_search.fields))
    query = Query(selection, limit, count=False, search=text_search)
    visibility = await visibility_of(caller, caller.resource, Operation.LIST)
    found = await run_read(caller, lambda db: Reader(db, visibility, caller.catalog.limits).search(query))
    key = frozenset(field.name for field in model.key)
    rows = [row for row, _ in found]
    keys = caller.resource.serializer.dump(rows, key, frozenset(), caller.locale_preference)
    hits = []
    for (row, score), json in zip(found, keys, strict=True):
        parts = [json.get(field.public_name) for field in model.key]
        texts = [str(row[field.name])[:INDEXED_CHARACTERS] for field in text_search.fields if row[field.name]]
        hit_id = parts[0] if len(parts) == 1 else parts
        hits.append(
            SearchHit(model=model.name, id=hit_id, snippet=snippet(texts, text_search.text), score=score)
        )
    return hits


def snippet(texts: Iterable[str], search: str) -> str:
    """Cut a plain-text passage around the first match, from the text that has the most of the words."""
    stems = {_stem(word) for word in _WORD.findall(search)}
    pattern = re.compile(
        rf"\b(?:{'|'.join(map(re.escape, sorted(stems, key=len, reverse=True)))})", re.IGNORECASE
    )
    text = max(texts, key=lambda each: len({found.lower() for found in pattern.findall(each)}), default="")
    first = pattern.search(text)
    start = max(0, min((first.start() if first else 0) - _BEFORE, len(text) - _LENGTH))
    words = text[start : start + _LENGTH].split()
    is_cut_before = start > 0
    is_cut_after = start + _LENGTH < len(text)
    # A word at a cut may be only a part of one.
    whole = words[is_cut_before : len(words) - is_cut_after] or words
    return "…" * is_cut_before + " ".join(whole) + "…" * is_cut_after


def _stem(word: str) -> str:
    """Return a rough stem. The database has found the row, and this only chooses where to look."""
    return word[: max(_SHORTEST_STEM, len(word) - _LONGEST_ENDING)].lower()
