"""How the panel names and shows one model."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import quote

from fastapi_maniflex.model.markers import Encrypted, Upload
from fastapi_maniflex.model.naming import plural_name, snake_case
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.query.values import as_text
from fastapi_maniflex.routing.registration import Registration

Json = Mapping[str, Any]

# Pages of a model that stand where a key would.
RESERVED = ("new", "_options", "_export", "_import", "_delete")
_NAMING = ("name", "title", "label", "subject", "username", "email", "code", "slug")


def words(name: str) -> str:
    text = snake_case(name).replace("_", " ").strip()
    return re.sub(
        r"\b(id|url|isbn|sku|ssn)\b", lambda found: found[0].upper(), text[:1].upper() + text[1:], flags=re.I
    )


@dataclass(frozen=True, eq=False)
class Section:
    registration: Registration
    resource: CompiledResource

    @property
    def model(self) -> ModelSpec:
        return self.resource.model

    @property
    def slug(self) -> str:
        return self.registration.path.strip("/").replace("/", "-")

    @property
    def name(self) -> str:
        return words(self.model.name)

    @property
    def title(self) -> str:
        return self.name if self.is_singleton else words(plural_name(self.model.name))

    @property
    def is_singleton(self) -> bool:
        return self.resource.extensions.is_singleton

    def has(self, feature: str) -> bool:
        return feature in self.registration.extra_routes

    @cached_property
    def naming(self) -> tuple[FieldSpec, ...]:
        """The fields that say which row this is to a person."""
        texts = {
            snake_case(field.name): field
            for field in self.model.fields.values()
            if field.readable
            and (field.codec.kind is Kind.TEXT or field.translated)
            and not field.marker(Upload)
        }
        if texts.keys() >= {"first_name", "last_name"}:
            return texts["first_name"], texts["last_name"]
        usual = [texts[name] for name in _NAMING if name in texts]
        named = [field for name, field in texts.items() if name.endswith(_NAMING)]
        return tuple([*usual, *named][:1])

    def can_match(self, field: FieldSpec) -> bool:
        """Whether a filter on it would tell no more than paging through the rows does."""
        return field.filterable or (
            field.readable and not (field.marker(Encrypted) or is_masked(self.model, field))
        )

    def key_of(self, row: Json) -> list[str]:
        return [] if self.is_singleton else [as_text(row[field.public_name]) for field in self.model.key]

    def path_of(self, row: Json) -> str:
        return self.path(self.key_of(row))

    def path(self, key: list[str], page: str = "") -> str:
        page = page or ("view" if len(key) == 1 and key[0] in RESERVED else "")
        return "/".join(quote(part, safe="") for part in (self.slug, *key, page) if part)

    def label_of(self, row: Json) -> str:
        text = " ".join(str(row[each.public_name]) for each in self.naming if row.get(each.public_name))
        # The end of a long key, since time-ordered ones begin alike.
        key = ", ".join(f"…{part[-8:]}" if len(part) > 20 else part for part in self.key_of(row))
        return text[:100] if text.strip() else f"{self.name} {key}".strip()

    def target_of(self, field: FieldSpec) -> ModelSpec | None:
        """The model whose key this field holds."""
        for each in self.model.references:
            if (
                each.fields == (field,)
                and each.target
                and each.target.fields_on(each.remote) == each.target.key
            ):
                return each.target
        return None

    def heading(self, field: FieldSpec) -> str:
        if field.info.title:
            return field.info.title
        return words(re.sub(r"_id$", "", snake_case(field.name)) if self.target_of(field) else field.name)
