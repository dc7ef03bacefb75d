"""Resolves dotted names against a model."""

import re
from dataclasses import dataclass, replace
from typing import Literal

from fastapi_maniflex.errors import hint, invalid_query, quoted
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.locales import NO_PREFERENCE, LocalePreference, canonical_locale
from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.output.exposure import is_shown_through, stored_keys
from fastapi_maniflex.model.spec import LINK_KEY, FieldSpec, ModelSpec, Relation
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.query.paths import FieldPath, JsonKey, Translation

Ability = Literal["filterable", "sortable", "filterable or sortable"]

_JSON_KEY = re.compile(r"[A-Za-z0-9_$@-]{1,64}")


@dataclass(frozen=True, slots=True)
class FieldResolver:
    """Resolves the field and relation names that one request may use on one model."""

    model: ModelSpec
    limits: Limits
    preference: LocalePreference = NO_PREFERENCE
    # Set for the app's own code, which may use any field that is not encrypted, by attribute name.
    trusted: bool = False
    # The relations that led to this model from the one that the request is about.
    via: tuple[Relation, ...] = ()

    def beneath(self, relations: tuple[Relation, ...]) -> "FieldResolver":
        """Return the resolver for the model that these relations lead to."""
        return replace(self, model=relations[-1].target, via=self.via + relations) if relations else self

    def relations(self, names: list[str]) -> tuple[Relation, ...]:
        """Follow a chain of relation names from the model, or raise an invalid-query error.

        The name after a many-to-many relation may be `_link`, which leads to the link row.
        """
        if len(self.via) + len(names) > self.limits.relation_depth:
            path = quoted(".".join([*(relation.public_name for relation in self.via), *names]))
            raise invalid_query(f"{path} goes through more than {self.limits.relation_depth} relations")
        model = self.model
        relations: list[Relation] = []
        for name in names:
            choices = self._relations_of(model)
            if (followed := (*self.via, *relations)) and (to_link := followed[-1].to_link):
                choices = choices | {LINK_KEY: to_link}
            if name not in choices:
                raise invalid_query(f"{model.name} has no relation {quoted(name)}; {hint(name, choices)}")
            relations.append(choices[name])
            model = relations[-1].target
        return tuple(relations)

    def relations_named(self, dotted: str) -> tuple[Relation, ...]:
        """Return the relations that a dotted name consists of, or nothing if it is not only relations."""
        model = self.model
        names = dotted.split(".")
        for name in names:
            if name not in self._relations_of(model):
                return ()
            model = self._relations_of(model)[name].target
        relations = self.relations(names)
        is_shown = self.trusted or is_shown_through(self.via + relations[:-1], relations[-1])
        return relations if is_shown else ()

    def counted(self, name: str) -> Relation:
        """Return the to-many relation of the model that has this name, or raise an invalid-query error."""
        choices = {
            key: relation
            for key, relation in self._relations_of(self.model).items()
            if relation.to_many and is_shown_through(self.via, relation)
        }
        if name not in choices:
            advice = hint(name, choices)
            raise invalid_query(f"{self.model.name} has no to-many relation {quoted(name)}; {advice}")
        return choices[name]

    def field(self, dotted: str, ability: Ability) -> FieldPath:
        """Resolve a name such as `author.name` or `settings.theme`, or raise an invalid-query error.

        The name consists of any relations, then a field that has this ability, then JSON keys or a locale.
        """
        steps = [dotted] if dotted in self.model.public_fields else dotted.split(".")
        model = self.model
        depth = 0
        while depth < len(steps) - 1 and steps[depth] in self._relations_of(model):
            model = self._relations_of(model)[steps[depth]].target
            depth += 1
        relations = self.relations(steps[:depth])
        name, *keys = steps[depth:]
        allowed = self._allowed_fields(model, ability)
        if (followed := self.via + relations) and not self.trusted:
            allowed = {key: field for key, field in allowed.items() if is_shown_through(followed, field)}
        if name not in allowed:
            if keys and not any(field.codec.kind is Kind.JSON for field in allowed.values()):
                # The name can only be meant as a relation, so raise the error for an unknown one.
                self.relations(steps[: depth + 1])
            # The message is the same whether the field is hidden or does not exist.
            choices = [*allowed, *(self._relations_of(model) if keys else ())]
            noun = "field" if self.trusted else f"{ability} field"
            raise invalid_query(f"{model.name} has no {noun} {quoted(name)}; {hint(name, choices)}")
        if not keys:
            return self.path_to(relations, allowed[name])
        return FieldPath(relations, allowed[name], self._resolve_part(model, allowed[name], keys))

    def path_to(self, relations: tuple[Relation, ...], field: FieldSpec) -> FieldPath:
        """Return the path to a field as responses show it, which for a translated one is in their locale."""
        if field.translated is None:
            return FieldPath(relations, field)
        rules = (relations[-1].target if relations else self.model).locales
        chain = rules.chain(self.preference, field.translated)
        return FieldPath(relations, field, Translation(chain, or_any=True))

    def _relations_of(self, model: ModelSpec) -> dict[str, Relation]:
        return model.relations if self.trusted else model.public_relations

    def _allowed_fields(self, model: ModelSpec, ability: Ability) -> dict[str, FieldSpec]:
        """Return the fields that the request may use in this way, by the names that it must use."""
        if self.trusted:
            unencrypted = {name: field for name, field in model.fields.items() if not field.marker(Encrypted)}
            return unencrypted | model.expressions
        return {
            name: field
            for name, field in model.public_fields.items()
            if (field.filterable and "filterable" in ability) or (field.sortable and "sortable" in ability)
        }

    def _resolve_part(self, model: ModelSpec, field: FieldSpec, keys: list[str]) -> JsonKey | Translation:
        """Resolve the names that follow a field: a locale if it is translated, or else JSON keys."""
        name = field.public_name
        rest = ".".join(keys)
        if field.translated:
            if (locale := canonical_locale(rest)) is None:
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
