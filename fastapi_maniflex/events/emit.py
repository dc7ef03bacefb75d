"""`Emit`: the feature that publishes an event for each write of a row."""

import json
from collections.abc import Collection
from urllib.parse import quote

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.events.event import SOURCE, Event
from fastapi_maniflex.events.publisher import Publisher
from fastapi_maniflex.feature_support import change_records
from fastapi_maniflex.feature_support.field_features import ChangeListener
from fastapi_maniflex.model.locales import NO_PREFERENCE
from fastapi_maniflex.model.markers import Encrypted
from fastapi_maniflex.model.naming import snake_case
from fastapi_maniflex.model.rows import key_of
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation, Operations, parse_members
from fastapi_maniflex.pipeline.writes.rules import ChangeRecord
from fastapi_maniflex.query.values import key_text
from fastapi_maniflex.routing.registration import Registration

VERBS = {
    Operation.CREATE: "created",
    Operation.UPDATE: "updated",
    Operation.DELETE: "deleted",
    Operation.RESTORE: "restored",
}


def event_type(model: ModelSpec, operation: Operation) -> str:
    """Return the type of the event for a write, such as `blog_post.created`."""
    return f"{snake_case(model.name)}.{VERBS[operation]}"


def parse_write_operations(owner: str, operations: Operations) -> set[Operation]:
    """Parse the `operations=` option of `owner`. Raise unless it names one or more write operations."""
    problems: list[str] = []
    chosen = set(parse_members(Operation, operations, owner, problems))
    if problems or not chosen or chosen - VERBS.keys():
        raise ConfigurationError(f"{owner}: operations= takes some of {', '.join(VERBS)}")
    return chosen


class Emit(ChangeListener):
    """Publishes `blog_post.created` and so on, with the row as its data, once the write has committed."""

    def __init__(
        self,
        bus: Publisher,
        *,
        source: str | None = None,
        operations: Operations = tuple(VERBS),
        exclude: Collection[str] = (),
    ) -> None:
        super().__init__(exclude)
        if not isinstance(bus, Publisher):
            raise ConfigurationError(f"Emit: {bus!r} is not a bus. Pass one like MemoryBus(), or an Outbox")
        self._publisher = bus
        self._source = source
        self._operations = parse_write_operations(type(self).__name__, operations)

    def _add_to(self, registration: Registration) -> None:
        registration.extensions.write_rules.append(self)
        self._publisher._install_shared(registration)

    def _withheld(self, model: ModelSpec) -> frozenset[str]:
        """Return the names of the fields that are left out of an event's data."""
        encrypted = {name for name, field in model.fields.items() if field.marker(Encrypted)}
        # A computed field may repeat what is withheld.
        withheld = encrypted | self._exclude.intersection(model.fields)
        computed = model.computed_names().keys() - model.computed_functions.keys()
        return frozenset(withheld | (computed if withheld else set()))

    async def _record(self, record: ChangeRecord) -> None:
        if record.operation not in self._operations:
            return
        ctx = record.ctx
        row = record.row
        model = ctx.resource.model
        access = ctx.resource.access
        key = key_text(key_of(model, row))
        parent_keys = [field for reference in access.parents for field in reference.fields]
        scope_fields = [access.owner, access.tenant, *access.forced, *parent_keys]
        values = {field.name: change_records.scope_value_text(field, row) for field in scope_fields if field}
        event = Event(
            source=quote(self._source or ctx.catalog.settings.service_name or SOURCE, safe="/:.@?=&#%"),
            type=event_type(model, record.operation),
            subject=key or None,
            data=ctx.resource.serializer.dump([row], None, self._withheld(model), NO_PREFERENCE)[0],
            partitionkey=f"{model.name}/{key}",
            actorid=change_records.actor_of(record),
            tenantid=change_records.tenant_of(record),
            requestid=ctx.request_id,
            modelname=model.name,
            scopevalues=json.dumps(values) if values else None,
        )
        await self._publisher.publish(event, ctx=ctx)
