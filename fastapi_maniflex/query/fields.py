"""Resolves dotted names against a model."""

import re
from dataclasses import dataclass
from typing import Literal

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import NO_PREFERENCE, LocalePreference, canonical
from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.output.exposure import stored_keys
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec, Relation
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.paths import FieldPath, JsonKey, Translation

Ability = Literal["filterable", "sortable", "filterable or sortable"]

_JSON_KEY = re.compile(r"[A-Za-z0-9_$@-]{1,64}")


@dataclass(frozen=True, slots=True)
class FieldResolver:
    """The names that one request may use on one model."""

    model: ModelSpec
    limits: Limits
    preference: LocalePreference = NO_PREFERENCE
    # The app's own code names any field, by its attribute.
    trusted: bool = False

    def relations(self, names: list[str]) -> tuple[Relation, ...]:
        if len(names) > self.limits.relation_depth:
            path = quoted(".".join(names))
            raise invalid_query(f"{path} goes through more than {self.limits.relation_depth} relations")
        model, relations = self.model, []
        for name in names:
            if name not in self._relations_of(model):
                raise invalid_query(
                    f"{model.name} has no relation {quoted(name)}; {hint(name, self._relations_of(model))}"
                )
            relations.append(self._relations_of(model)[name])
            model = relations[-1].target
        return tuple(relations)

    def field(self, dotted: str, ability: Ability) -> FieldPath:
        steps = [dotted] if dotted in self.model.public_fields else dotted.split(".")
        model, length = self.model, 0
        while length < len(steps) - 1 and steps[length] in self._relations_of(model):
            model, length = self._relations_of(model)[steps[length]].target, length + 1
        relations, (name, *keys) = self.relations(steps[:length]), steps[length:]
        offered = self._offered(model, ability)
        if name not in offered:
            if keys and not any(field.codec.kind is Kind.JSON for field in offered.values()):
                self.relations(steps[: length + 1])
            # The same words whether the field is hidden or absent.
            choices = [*offered, *(self._relations_of(model) if keys else ())]
            what = "field" if self.trusted else f"{ability} field"
            raise invalid_query(f"{model.name} has no {what} {quoted(name)}; {hint(name, choices)}")
        if not keys:
            return self.whole(relations, offered[name])
        return FieldPath(relations, offered[name], self._part(model, offered[name], keys))

    def whole(self, relations: tuple[Relation, ...], field: FieldSpec) -> FieldPath:
        """A field as a reply shows it."""
        if field.translated is None:
            return FieldPath(relations, field)
        rules = (relations[-1].target if relations else self.model).locales
        return FieldPath(
            relations, field, Translation(rules.chain(self.preference, field.translated), or_any=True)
        )

    def _relations_of(self, model: ModelSpec) -> dict[str, Relation]:
        return model.relations if self.trusted else model.public_relations

    def _offered(self, model: ModelSpec, ability: Ability) -> dict[str, FieldSpec]:
        if self.trusted:
            return {
                name: each for name, each in model.fields.items() if not each.marker(Encrypted)
            } | model.expressions
        filters, sorts = "filterable" in ability, "sortable" in ability
        return {
            name: field
            for name, field in model.public_fields.items()
            if (filters and field.filterable) or (sorts and field.sortable)
        }

    def _part(self, model: ModelSpec, field: FieldSpec, keys: list[str]) -> JsonKey | Translation:
        name, rest = field.public_name, ".".join(keys)
        if field.translated:
            if (locale := canonical(rest)) is None:
                raise invalid_query(f"{quoted(rest)} after '{name}' is not a locale, such as 'en' or 'pt-BR'")
            return Translation((locale,), or_any=False)
        if field.codec.kind is not Kind.JSON:
            raise invalid_query(f"'{name}' is neither a relation nor JSON, so it has no {quoted(rest)}")
        if len(keys) > self.limits.json_depth:
            raise invalid_query(f"a path into '{name}' may have at most {self.limits.json_depth} keys")
        if not all(map(_JSON_KEY.fullmatch, keys)):
            raise invalid_query(
                f"{quoted(rest)} is not a key that can be named; use up to 64 ASCII letters, digits and _-$@"
            )
        stored = tuple(keys) if self.trusted else stored_keys(model, field, keys)
        if stored is None:
            raise invalid_query(f"'{name}' has no key {quoted(rest)} that can be named")
        return JsonKey(stored)
