"""Searches several models at once, each under its own rules."""

import re
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any

from starlette.exceptions import HTTPException

from fastapi_maniflex.db.read.reader import Reader
from fastapi_maniflex.model.markers import Upload
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.search_text import INDEXED_CHARACTERS, UNSPACED_RUN, without_accents
from fastapi_maniflex.model.spec import FieldSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.context import SearchHit
from fastapi_maniflex.pipeline.http.disconnects import run_read
from fastapi_maniflex.pipeline.related_access import concealed_in, readable_search, visibility_of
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
    *,
    is_prefix: bool = False,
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
        if (
            limit < 1
            or (text_search := parse_search(resource.model, text, catalog.limits, is_prefix=is_prefix))
            is None
        ):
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
    quoted_fields = _snippet_fields(caller, text_search)
    selection = Selection(model, frozenset(field.name for field in quoted_fields))
    query = Query(selection, limit, count=False, search=text_search)
    visibility = await visibility_of(caller, caller.resource, Operation.LIST)
    found = await run_read(caller, lambda db: Reader(db, visibility, caller.catalog.limits).search(query))
    key = frozenset(field.name for field in model.key)
    rows = [row for row, _ in found]
    keys = caller.resource.serializer.dump(rows, key, frozenset(), caller.locale_preference)
    hits = []
    for (row, score), json in zip(found, keys, strict=True):
        parts = [json.get(field.public_name) for field in model.key]
        texts = [str(row[field.name])[:INDEXED_CHARACTERS] for field in quoted_fields if row[field.name]]
        hit_id = parts[0] if len(parts) == 1 else parts
        hits.append(
            SearchHit(model=model.name, id=hit_id, snippet=snippet(texts, text_search.text), score=score)
        )
    return hits


def _snippet_fields(caller: OperationContext, text_search: TextSearch) -> Sequence[FieldSpec]:
    """Return the fields to cut a snippet from. For a tsvector, that is all the text the caller sees."""
    model = caller.resource.model
    if not (model.search and model.search.is_vector):
        return text_search.fields
    concealed = concealed_in(caller, model)
    return [
        field
        for field in model.fields.values()
        if field.codec.kind is Kind.TEXT and field.readable and field.name not in concealed
        if not (field.is_key or field.marker(Upload) or is_masked(model, field))
    ]


def snippet(texts: Iterable[str], search: str) -> str:
    """Cut a plain-text passage around the first match, from the text that has the most of the words."""
    search = without_accents(search)
    stems = {_stem(word) for word in _WORD.findall(UNSPACED_RUN.sub(" ", search))}
    choices = [rf"\b{re.escape(stem)}" for stem in sorted(stems, key=len, reverse=True)]
    pattern = re.compile("|".join([*choices, *UNSPACED_RUN.findall(search)]), re.IGNORECASE)
    plain = {text: _letter_for_letter(text) for text in texts}
    text = max(
        plain, key=lambda each: len({found.lower() for found in pattern.findall(plain[each])}), default=""
    )
    first = pattern.search(plain.get(text, ""))
    start = max(0, min((first.start() if first else 0) - _BEFORE, len(text) - _LENGTH))
    words = text[start : start + _LENGTH].split()
    is_cut_before = start > 0
    is_cut_after = start + _LENGTH < len(text)
    # A word at a cut may be only a part of one.
    is_spaced = not any(map(UNSPACED_RUN.search, words))
    whole = (is_spaced and words[is_cut_before : len(words) - is_cut_after]) or words
    return "…" * is_cut_before + " ".join(whole) + "…" * is_cut_after


def _letter_for_letter(text: str) -> str:
    """Remove accents where that keeps a character one character, so that positions stay the same."""
    if text.isascii():
        return text
    plain = {ord(letter): without_accents(letter) for letter in set(text)}
    return text.translate({code: letter for code, letter in plain.items() if len(letter) == 1})


def _stem(word: str) -> str:
    """Return a rough stem. The database has found the row, and this only chooses where to look."""
    return word[: max(_SHORTEST_STEM, len(word) - _LONGEST_ENDING)].lower()
