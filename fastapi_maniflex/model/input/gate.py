"""Filters, validates and converts the values that are written to a row, wherever the write comes from."""

from collections.abc import Collection, Mapping
from typing import Any

from pydantic import AliasPath
from pydantic_core import PydanticUndefined

from fastapi_maniflex.errors import ApiError, InvalidBody, field_details, validation_failed
from fastapi_maniflex.model.declarative import relationship_names
from fastapi_maniflex.model.input.body_schema import BodySchema
from fastapi_maniflex.model.input.secrets import ConcealedFields, SecretRoundTrip
from fastapi_maniflex.model.input.validation import RowValidator, check_path_segment, to_storable
from fastapi_maniflex.model.locales import LocalePreference, merge_translations
from fastapi_maniflex.model.mixins import Model
from fastapi_maniflex.model.rows import Row
from fastapi_maniflex.model.spec import COUNTS_KEY, LINK_KEY, FieldSpec, ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.operations import Operation

Values = Mapping[str, Any]


class WriteGate:
    """Checks every value that is written to one model's rows.

    A write goes through `filter_body` if it comes from a client, then `validate`, then `to_columns`.

    The server always sets the `stamped` fields, and may set the `filled` ones. `filter_body` drops the
    `stripped` ones. `create` and `update` are the app's request classes, which `parse_body` applies.
    `taken_paths` are the paths beneath the model's that are no row's, or None if no route takes a key.
    """

    def __init__(
        self,
        model: ModelSpec,
        stamped: Collection[str] = (),
        filled: Collection[str] = (),
        stripped: Collection[str] = (),
        *,
        create: BodySchema | None = None,
        update: BodySchema | None = None,
        taken_paths: Collection[str] | None = None,
    ) -> None:
        self.model = model
        self.stamped = stamped
        self.filled = filled
        self._taken_paths = taken_paths
        self._schemas = {Operation.CREATE: create, Operation.UPDATE: update}
        self.has_schemas = bool(create or update)
        allowed = {
            name: field for name, field in model.fields.items() if field.writable and name not in stamped
        }
        self._writable = {
            operation: _listed_in(schema, allowed) for operation, schema in self._schemas.items()
        }
        self.writable = self._writable[Operation.CREATE] | self._writable[Operation.UPDATE]
        # The fields of the request classes that are no columns.
        self.inputs = (create.inputs if create else {}) | (update.inputs if update else {})
        by_alias = {alias: field for field in self.writable.values() for alias in field.input_names}
        paths = [(name, path) for name, field in self.writable.items() for path in _alias_paths(field)]
        # Every key of a request body that the model recognizes, whether or not clients may write it.
        self.known_keys = {
            *(alias for field in model.fields.values() for alias in (field.name, *field.input_names)),
            *(path.path[0] for _, path in paths),
            *model.computed_names().values(),
            *model.public_fields,
            *model.companions(),
            *(COUNTS_KEY, LINK_KEY),
            *(key for field in self.inputs.values() for key in (field.name, *field.input_names)),
            *relationship_names(model.cls),
            *map(model.alias_generator, relationship_names(model.cls)),
        }
        accepted = self.writable.keys() - set(stripped)
        self._accepted = {alias: field for alias, field in by_alias.items() if field.name in accepted}
        self._paths = [(name, path) for name, path in paths if name in accepted]
        self._companions = {key: field for key, field in model.companions().items() if field.name in accepted}
        self.secrets = SecretRoundTrip(model, self.writable.values())
        # What a response shows for one of these may not give the same value when it is stored again.
        self._opaque = {
            name
            for name, field in allowed.items()
            if field.codec.has_custom_type and field.codec.kind is Kind.OTHER
        }
        client_fields = self._writable[Operation.CREATE].keys() - set(filled)
        self._validator = RowValidator(model, client_fields)
        # For a body that has been through a request class which shares validators with the table class.
        self._validators_after_schema = {
            operation: RowValidator(model, client_fields, schema.shared_validators)
            for operation, schema in self._schemas.items()
            if schema is not None and any(schema.shared_validators.values())
        }

    def schema(self, operation: Operation) -> BodySchema | None:
        return self._schemas[operation]

    def body_fields(self, operation: Operation) -> dict[str, FieldSpec]:
        """Return the fields that a client may send in a create, or in an update, by attribute name."""
        schema = self._schemas[operation]
        return self._writable[operation] | (schema.inputs if schema else {})

    def parse_body(
        self, operation: Operation, body: Values, given: Values
    ) -> tuple[dict[str, Any], Collection[str]]:
        """Validate a body with the app's request class. Return the allowed values, and the names sent.

        `given` holds the values that the server sets.
        """
        filtered = self.filter_body(body)
        if (schema := self._schemas[operation]) is None:
            return filtered, filtered.keys()
        # The class knows a translated field under its own key only.
        translations = {
            field.input_names[0]: body[key] for key, field in self._companions.items() if body.get(key)
        }
        values, sent = schema.parse(
            {**body, **translations}, given, self.inputs.values(), creating=operation is Operation.CREATE
        )
        accepted = {field.name for field in self._accepted.values()} | schema.inputs.keys()
        unknown = {
            key: value
            for key, value in filtered.items()
            if key not in self.model.fields and key not in self.inputs
        }
        return unknown | {name: value for name, value in values.items() if name in accepted}, sent

    def writable_values(self, body: Values) -> dict[str, Any]:
        """Return the result of `filter_body` without the keys that name no field."""
        return {name: value for name, value in self.filter_body(body).items() if name in self.model.fields}

    def filter_body(self, body: Values) -> dict[str, Any]:
        """Return a request body keyed by attribute name, without the fields that clients may not set.

        Keys that name no field are kept, for the class's own validators and for `extra="forbid"`.
        """
        filtered = {}
        for key, value in body.items():
            if field := self._accepted.get(key):
                filtered[field.name] = value
            elif key not in self.known_keys:
                filtered[key] = value
        for name, path in self._paths:
            if (value := path.search_dict_for_path(dict(body))) is not PydanticUndefined:
                filtered[name] = value
        for key, field in self._companions.items():
            # The map of translations wins: in a response that is sent back, the string is one of its values.
            if body.get(key) is not None:
                filtered[field.name] = body[key]
        return filtered

    def validate(
        self,
        values: Values,
        *,
        stored: Values | None,
        dialect: str,
        preference: LocalePreference,
        concealed_in: ConcealedFields,
        from_client: bool = True,
    ) -> dict[str, Any]:
        """Return the typed values to write: a whole new row, or the changes to a `stored` one."""
        inputs = {}
        validator = self._validator
        operation = Operation.CREATE if stored is None else Operation.UPDATE
        if from_client and (schema := self._schemas[operation]) is not None:
            inputs = {name: values[name] for name in schema.inputs if name in values}
            values = {name: value for name, value in values.items() if name in self.model.fields}
            validator = self._validators_after_schema.get(operation, validator)
        if self.secrets.fields:
            unchanged, changed = self.secrets.classify(values, stored, concealed_in)
            _reject_masks(changed)
            values = {name: value for name, value in values.items() if name not in unchanged}
        if self._opaque and stored is not None and from_client:
            opaque = {name: values[name] for name in self._opaque & values.keys()}
            changed_values = self._without_unchanged(opaque, stored, concealed_in(self.model))
            values = {name: values[name] for name in values if name not in opaque or name in changed_values}
        if self.model.translated:
            values = self.with_translations(values, stored, preference)
        if stored is None:
            valid = self._new_row(values, dialect, validator)
            if from_client:
                self.require_addressable(valid)
        else:
            try:
                valid = self._changes(values, stored, dialect, from_client, validator)
            except InvalidBody:
                if not from_client:
                    raise
                # A stored value may be from before a rule. Sending it back unchanged is still allowed.
                changed_values = self._without_unchanged(values, stored, concealed_in(self.model))
                if len(changed_values) == len(values):
                    raise
                valid = self._changes(changed_values, stored, dialect, from_client, validator)
        if self.secrets.fields:
            _reject_masks(self.secrets.still_masked(valid))
        if self.model.translated:
            self._require_locales(valid)
        return valid | inputs if inputs else valid

    def _without_unchanged(self, values: Values, stored: Values, concealed: Collection[str]) -> Values:
        """Return the values without those that are exactly what a response shows for the stored row."""
        fields = [
            field for name, field in self.model.fields.items() if name in values and name not in concealed
        ]
        # Comparing with a value that the caller cannot read would confirm a guess at it.
        shown_fields = [
            field for field in fields if field.readable and field.name not in self.model.transforms
        ]
        shown = self.secrets.serializer.snapshot(Row(stored), shown_fields)
        return {name: value for name, value in values.items() if name not in shown or shown[name] != value}

    def require_addressable(self, values: Values) -> None:
        """Raise a 422 if no URL could name a new row. A default or a hook may have chosen its key."""
        texts = {field: value for field in self.model.key if isinstance(value := values.get(field.name), str)}
        if self._taken_paths is None or not texts:
            return
        for field, text in texts.items():
            try:
                check_path_segment(text)
            except ValueError as error:
                raise validation_failed([(error_name(field), str(error))]) from None
        if "/".join(str(values.get(field.name)) for field in self.model.key) in self._taken_paths:
            raise validation_failed(
                (error_name(field), "Another route has this key as its path") for field in texts
            )

    def _require_locales(self, valid: Values) -> None:
        """Raise a 422 error if a translated field lacks one of its required locales."""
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

    def normalize(self, values: Values, dialect: str, preference: LocalePreference) -> dict[str, Any]:
        """Return a whole row as the validators transform it. Use this to look a row up, never to write it."""
        validator = self._validators_after_schema.get(Operation.CREATE, self._validator)
        return validator.run(self.with_translations(values, None, preference), None, dialect)

    def with_translations(
        self, values: Values, stored: Values | None, preference: LocalePreference
    ) -> dict[str, Any]:
        """Return the values, with each translated field expanded to its whole map of translations."""
        complete = dict(values)
        for field in self.model.translated:
            if field.name not in values:
                continue
            sent = values[field.name]
            chain = self.model.locales.chain(preference, field.translated)
            if isinstance(sent, str) and not self.model.locales.supports(preference):
                message = f"The locale '{preference.named}' is not supported, so this text has no place"
                raise validation_failed([(error_name(field), message)])
            try:
                complete[field.name] = merge_translations(sent, stored and stored[field.name], chain)
            except ValueError as error:
                raise validation_failed([(error_name(field), str(error))]) from None
        return complete

    def _new_row(self, values: Values, dialect: str, validator: RowValidator) -> dict[str, Any]:
        """Return the values of a new row, without the unset ones that the database or the server supplies."""
        row = validator.run(values, None, dialect)
        if issubclass(self.model.cls, Model) and "updated_at" not in values:
            row["updated_at"] = row["created_at"]
        return {
            name: row[name]
            for name, field in self.model.fields.items()
            if row[name] is not None or name in values or not (field.database_default or field.required)
        }

    def _changes(
        self, values: Values, stored: Values, dialect: str, from_client: bool, validator: RowValidator
    ) -> dict[str, Any]:
        """Return the values that were sent, and those that the validators have derived from them."""
        if not values:
            return {}
        unsent = self._validator.cross_checked - values.keys()
        # A stored value that fails validation by itself, such as a hash, must not fail this update.
        rechecked = {name for name in unsent if self._revalidate(stored, dialect, [name]) is not None}
        row = validator.run(values, stored, dialect, from_client=from_client, rechecked=rechecked)
        derived = {name for name in self.model.fields if name not in values and row[name] != stored[name]}
        if derived and (first := self._revalidate(stored, dialect)) is not None:
            # A validator that scales or hashes a value would do so again on every update. Keep a derived
            # value only if an empty update leaves it alone, or changes it repeatably to something else.
            second = self._revalidate(stored, dialect) or first
            derived = {
                name
                for name in derived
                if first[name] == stored[name] or (first[name] == second[name] and first[name] != row[name])
            }
        return {name: row[name] for name in self.model.fields if name in values or name in derived}

    def _revalidate(self, stored: Values, dialect: str, rechecked: Collection[str] = ()) -> Values | None:
        """Validate the stored row with no change. Return the result, or None if it is rejected."""
        try:
            return self._validator.run({}, stored, dialect, rechecked=rechecked)
        except ApiError:
            return None

    def to_columns(self, values: Mapping[str, Any], dialect: str) -> dict[str, Any]:
        """Convert values to what their columns bind, and check that the columns can hold them.

        This is the last check before a write, so it also covers what hooks have set since `validate`.
        """
        columns = {}
        problems = []
        for name, value in values.items():
            field = self.model.fields[name]
            try:
                columns[name] = to_storable(field, value, dialect)
            except ValueError as error:
                problems.append((error_name(field), str(error)))
        if problems:
            raise validation_failed(problems)
        return columns


def _listed_in(schema: BodySchema | None, fields: dict[str, FieldSpec]) -> dict[str, FieldSpec]:
    return {name: field for name, field in fields.items() if schema is None or name in schema.columns}


def _reject_masks(fields: list[FieldSpec]) -> None:
    """Raise a validation error for any fields that were sent with a mask in place of a secret."""
    if fields:
        message = "Input has the mask that replies show for a secret. Send the secret itself"
        raise validation_failed([(error_name(field), message) for field in fields])


def error_name(field: FieldSpec) -> str:
    """Return the name of a field in error details. A hidden field's name is empty."""
    return field.input_names[0] if field.readable or field.writable else ""


def _alias_paths(field: FieldSpec) -> list[AliasPath]:
    alias = field.info.validation_alias
    return [choice for choice in getattr(alias, "choices", [alias]) if isinstance(choice, AliasPath)]
