"""Publishes an event for each write of a row."""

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
    return f"{snake_case(model.name)}.{VERBS[operation]}"


def chosen_writes(owner: str, operations: Operations) -> set[Operation]:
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
        self._publisher, self._source = bus, source
        self._operations = chosen_writes(type(self).__name__, operations)

    def _add_to(self, registration: Registration) -> None:
        registration.extensions.write_rules.append(self)
        self._publisher._install_shared(registration)

    def _withheld(self, model: ModelSpec) -> frozenset[str]:
        encrypted = {name for name, field in model.fields.items() if field.marker(Encrypted)}
        # A computed field may repeat what is withheld.
        withheld = encrypted | self._exclude.intersection(model.fields)
        return frozenset(withheld | (model.computed.keys() if withheld else set()))

    async def _record(self, change_record: ChangeRecord) -> None:
        if change_record.operation not in self._operations:
            return
        ctx, resource, row = change_record.ctx, change_record.ctx.resource, change_record.row
        model, access, service = resource.model, resource.access, ctx.catalog.settings.service_name
        key = key_text(key_of(model, row))
        scoping = [
            access.owner,
            access.tenant,
            *access.forced,
            *(each for key in access.parents for each in key.fields),
        ]
        values = {field.name: change_records.scope_value_text(field, row) for field in scoping if field}
        event = Event(
            source=quote(self._source or service or SOURCE, safe="/:.@?=&#%"),
            type=event_type(model, change_record.operation),
            subject=key or None,
            data=resource.serializer.dump([row], None, self._withheld(model), NO_PREFERENCE)[0],
            partitionkey=f"{model.name}/{key}",
            actorid=change_records.actor_of(change_record),
            tenantid=change_records.tenant_of(change_record),
            requestid=ctx.request_id,
            modelname=model.name,
            scopevalues=json.dumps(values) if values else None,
        )
        await self._publisher.publish(event, ctx=ctx)
