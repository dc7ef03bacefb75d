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
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.query.values import as_text
from fastapi_maniflex.routing.registration import Registration

Json = Mapping[str, Any]

# Path segments that name a page of the model, in the position where a row's key would be.
RESERVED = ("new", "_options", "_export", "_import", "_delete")
# Names of the fields that make a good label for a row, best first.
_LABEL_FIELDS = ("name", "title", "label", "subject", "username", "email", "code", "slug")


def humanize(name: str) -> str:
    """Turn an identifier into a label: `author_id` becomes "Author ID"."""
    text = snake_case(name).replace("_", " ").strip()
    return re.sub(
        r"\b(id|url|isbn|sku|ssn)\b", lambda match: match[0].upper(), text[:1].upper() + text[1:], flags=re.I
    )


@dataclass(frozen=True, eq=False)
class Section:
    """One model in the admin panel: its titles, its URLs and the labels of its rows.

    Templates receive it. Apps can override templates, so keep the names of its members.
    """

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
        return humanize(self.model.name)

    @property
    def title(self) -> str:
        return self.name if self.is_singleton else humanize(plural_name(self.model.name))

    @property
    def is_singleton(self) -> bool:
        return self.resource.extensions.is_singleton

    def has(self, feature: str) -> bool:
        """Return whether the model has this extra route, such as "export" or "history"."""
        return feature in self.registration.extra_routes

    @cached_property
    def naming(self) -> tuple[FieldSpec, ...]:
        """The fields whose values make up a row's label."""
        text_fields = {
            snake_case(field.name): field
            for field in self.model.fields.values()
            if field.readable
            and (field.codec.kind is Kind.TEXT or field.translated)
            and not field.marker(Upload)
        }
        if text_fields.keys() >= {"first_name", "last_name"}:
            return text_fields["first_name"], text_fields["last_name"]
        by_name = [text_fields[name] for name in _LABEL_FIELDS if name in text_fields]
        by_suffix = [field for name, field in text_fields.items() if name.endswith(_LABEL_FIELDS)]
        return tuple([*by_name, *by_suffix][:1])

    def can_match(self, field: FieldSpec) -> bool:
        """Return whether the panel may filter on a field.

        That holds if the field is filterable, or if a filter reveals no more than paging through the rows.
        """
        return field.filterable or (
            field.readable and not (field.marker(Encrypted) or is_masked(self.model, field))
        )

    @property
    def has_row_pages(self) -> bool:
        return Operation.READ in self.resource.operations

    def key_of(self, row: Json) -> list[str]:
        # The key of a view may be null, or hidden.
        values = [] if self.is_singleton else [row.get(field.public_name) for field in self.model.key]
        return ["" if value is None or isinstance(value, dict | list) else as_text(value) for value in values]

    def path_of(self, row: Json) -> str:
        return self.path(self.key_of(row))

    def path(self, key: list[str], page: str = "") -> str:
        """Return the path of a row's page. A key that is a reserved segment is followed by `/view`."""
        page = page or ("view" if len(key) == 1 and key[0] in RESERVED else "")
        return "/".join(quote(part, safe="") for part in (self.slug, *key, page) if part)

    def label_of(self, row: Json) -> str:
        """Return a row's display name, or else the model's name and the row's key."""
        text = " ".join(str(row[field.public_name]) for field in self.naming if row.get(field.public_name))
        # Show the end of a long key, because time-ordered keys begin alike.
        key = ", ".join(f"…{part[-8:]}" if len(part) > 20 else part for part in self.key_of(row))
        return text[:100] if text.strip() else f"{self.name} {key}".strip()

    def target_of(self, field: FieldSpec) -> ModelSpec | None:
        """Return the model whose primary key this field refers to, if any."""
        for reference in self.model.references:
            target = reference.target
            if reference.fields == (field,) and target and target.fields_on(reference.remote) == target.key:
                return target
        return None

    def heading(self, field: FieldSpec) -> str:
        """Return a field's label: its title, or else its name without a foreign key's `_id`."""
        if field.info.title:
            return field.info.title
        return humanize(re.sub(r"_id$", "", snake_case(field.name)) if self.target_of(field) else field.name)
