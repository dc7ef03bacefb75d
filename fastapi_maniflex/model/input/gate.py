"""The write gate: every value on its way into a row passes here, whatever the entrance."""

from collections.abc import Collection, Mapping
from typing import Any

from pydantic import AliasPath
from pydantic_core import PydanticUndefined

from fastapi_maniflex.errors import ApiError, field_details, validation_failed
from fastapi_maniflex.model.input.secrets import Concealed, SecretRoundTrip
from fastapi_maniflex.model.input.validation import RowValidator, storable
from fastapi_maniflex.model.locales import LocalePreference, merged
from fastapi_maniflex.model.mixins import Model
from fastapi_maniflex.model.spec import FieldSpec, ModelSpec

Values = Mapping[str, Any]


class WriteGate:
    def __init__(
        self,
        model: ModelSpec,
        stamped: Collection[str] = (),
        filled: Collection[str] = (),
        stripped: Collection[str] = (),
    ) -> None:
        """The server always sets the `stamped` fields, and may set the `filled`. `admit` drops `stripped`."""
        self.model = model
        self.stamped = stamped
        self.filled = filled
        self.writable = {
            name: field for name, field in model.fields.items() if field.writable and name not in stamped
        }
        self._accepted = {alias: field for field in self.writable.values() for alias in field.input_names}
        self._paths = [(name, path) for name, field in self.writable.items() for path in _alias_paths(field)]
        self.known = {
            *(alias for field in model.fields.values() for alias in (field.name, *field.input_names)),
            *(path.path[0] for _, path in self._paths),
            *model.derived().values(),
            *model.public_fields,
            *model.companions(),
            *model.cls.__sqlmodel_relationships__,
            *map(model.alias_generator, model.cls.__sqlmodel_relationships__),
        }
        self._companions = {
            key: field for key, field in model.companions().items() if field.name in self.writable
        }
        self.secrets = SecretRoundTrip(model, self.writable.values())
        self._validator = RowValidator(model, self.writable.keys() - set(filled))
        if stripped:
            self._accepted = {key: each for key, each in self._accepted.items() if each.name not in stripped}
            self._paths = [(name, path) for name, path in self._paths if name not in stripped]
            self._companions = {
                key: each for key, each in self._companions.items() if each.name not in stripped
            }

    def writable_values(self, body: Values) -> dict[str, Any]:
        """The fields of `admit` alone."""
        return {name: value for name, value in self.filter_body(body).items() if name in self.model.fields}

    def filter_body(self, body: Values) -> dict[str, Any]:
        """Key a client's body by attribute name, without the fields that are not a client's to set.

        Keys that name no field stay, for the class's own validators and for `extra="forbid"`.
        """
        admitted = {}
        for key, value in body.items():
            if field := self._accepted.get(key):
                admitted[field.name] = value
            elif key not in self.known:
                admitted[key] = value
        for name, path in self._paths:
            if (value := path.search_dict_for_path(dict(body))) is not PydanticUndefined:
                admitted[name] = value
        for key, field in self._companions.items():
            # In a reply that is sent back, the string beside the map is only one of its values.
            if body.get(key) is not None:
                admitted[field.name] = body[key]
        return admitted

    def validate(
        self,
        values: Values,
        *,
        stored: Values | None,
        dialect: str,
        preference: LocalePreference,
        concealed_in: Concealed,
        from_client: bool = True,
    ) -> dict[str, Any]:
        """Return the typed values to write: a whole new row, or the changes to a `stored` one."""
        if self.secrets.fields:
            unchanged, changed = self.secrets.classify(values, stored, concealed_in)
            _refuse_masks(changed)
            values = {name: value for name, value in values.items() if name not in unchanged}
        if self.model.translated:
            values = self.with_translations(values, stored, preference)
        valid = self._typed(values, stored, dialect, from_client)
        if self.secrets.fields:
            _refuse_masks(self.secrets.still_masked(valid))
        if self.model.translated:
            self._require_locales(valid)
        return valid

    def _require_locales(self, valid: Values) -> None:
        missing = [
            (error_name(field), f"A translation for '{locale}' is required")
            for field in self.model.translated
            if field.translated and valid.get(field.name) is not None
            for locale in field.translated.required
            if not valid[field.name].get(locale, "").strip()
        ]
        if missing:
            raise ApiError(
                422, "MISSING_LOCALE", "a required translation is missing", details=field_details(missing)
            )

    def normalised(self, values: Values, dialect: str, preference: LocalePreference) -> dict[str, Any]:
        """What the validators make of a whole row, for finding it and never for writing it."""
        return self._validator.run(self.with_translations(values, None, preference), None, dialect)

    def with_translations(
        self, values: Values, stored: Values | None, preference: LocalePreference
    ) -> dict[str, Any]:
        """The values, with a whole map for each translated field among them."""
        complete = dict(values)
        for field in self.model.translated:
            if field.name in values:
                chain = self.model.locales.chain(preference, field.translated)
                try:
                    if isinstance(values[field.name], str) and not self.model.locales.serves(preference):
                        raise ValueError(
                            f"The locale '{preference.named}' is not supported, so this text has no place"
                        )
                    complete[field.name] = merged(values[field.name], stored and stored[field.name], chain)
                except ValueError as error:
                    raise validation_failed([(error_name(field), str(error))]) from None
        return complete

    def _typed(
        self, values: Values, stored: Values | None, dialect: str, from_client: bool
    ) -> dict[str, Any]:
        if stored is not None:
            return self._changes(values, stored, dialect, from_client) if values else {}
        row = self._validator.run(values, None, dialect)
        if issubclass(self.model.cls, Model) and "updated_at" not in values:
            row["updated_at"] = row["created_at"]
        return {
            name: row[name]
            for name, field in self.model.fields.items()
            if row[name] is not None or name in values or not (field.database_default or field.required)
        }

    def _changes(self, values: Values, stored: Values, dialect: str, from_client: bool) -> dict[str, Any]:
        validator = self._validator
        rechecked = validator.cross_checked - values.keys()
        # A stored value that fails by itself, such as a hash, is not this change's fault.
        rechecked = {name for name in rechecked if self._alone(stored, dialect, [name]) is not None}
        row = validator.run(values, stored, dialect, from_client=from_client, rechecked=rechecked)
        derived = {name for name in self.model.fields if name not in values and row[name] != stored[name]}
        if derived and (alone := self._alone(stored, dialect)) is not None:
            # A validator that scales or hashes a value would do it again on every update.
            again = self._alone(stored, dialect) or alone
            derived = {
                name
                for name in derived
                if alone[name] == stored[name] or (alone[name] == again[name] and alone[name] != row[name])
            }
        return {name: row[name] for name in self.model.fields if name in values or name in derived}

    def _alone(self, stored: Values, dialect: str, rechecked: Collection[str] = ()) -> Values | None:
        """What the validators make of the stored row with no change, or None if they refuse it."""
        try:
            return self._validator.run({}, stored, dialect, rechecked=rechecked)
        except ApiError:
            return None

    def to_columns(self, values: Mapping[str, Any], dialect: str) -> dict[str, Any]:
        """The last look before a write, which also covers what hooks have put in since `validate`."""
        columns, problems = {}, []
        for name, value in values.items():
            field = self.model.fields[name]
            try:
                columns[name] = storable(field, value, dialect)
            except ValueError as error:
                problems.append((error_name(field), str(error)))
        if problems:
            raise validation_failed(problems)
        return columns


def _refuse_masks(fields: list[FieldSpec]) -> None:
    if fields:
        message = "Input has the mask that replies show for a secret. Send the secret itself"
        raise validation_failed([(error_name(field), message) for field in fields])


def error_name(field: FieldSpec) -> str:
    """What an error calls a field. A hidden one is not named."""
    return field.input_names[0] if field.readable or field.writable else ""


def _alias_paths(field: FieldSpec) -> list[AliasPath]:
    alias = field.info.validation_alias
    return [choice for choice in getattr(alias, "choices", [alias]) if isinstance(choice, AliasPath)]
