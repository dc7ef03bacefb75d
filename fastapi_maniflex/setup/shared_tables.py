"""Extends the features that are about a table to every registration of its class."""

from dataclasses import replace

from fastapi_maniflex.model.spec import ResourceId
from fastapi_maniflex.pipeline.writes.rules import ChangeRecord, LinkChange, WriteRule
from fastapi_maniflex.routing.registration import Registration


def same_class(registration: Registration) -> list[Registration]:
    """Return the other registrations of a registration's class."""
    registrations = registration.host.registrations.values()
    return [other for other in registrations if other.cls is registration.cls and other is not registration]


def share_table_features(registration: Registration) -> None:
    """Give all registrations of a class each other's password hashing, history, audit log and events."""
    if not (others := same_class(registration)):
        return
    group = [registration, *others]
    own_rules = {
        each: [rule for rule in each.extensions.write_rules if not isinstance(rule, _ForwardedRecords)]
        for each in group
    }
    for each in group:
        rules = list(own_rules[each])
        for other in group:
            if other is not each:
                recording = [rule for rule in own_rules[other] if rule._keeps_records]
                rules += [_ForwardedRecords(rule, other.resource_id) for rule in recording]
                each.encoders.update(other.encoders | each.encoders)
                each.extensions.hashed_inputs = other.extensions.hashed_inputs | each.extensions.hashed_inputs
        each.extensions.write_rules[:] = rules
        each.invalidate()


class _ForwardedRecords(WriteRule):
    """Passes a write to a rule of another registration, as if it had been made through that one.

    The record therefore has that registration's fields, scope and name.
    """

    _always_applies = _keeps_records = True

    def __init__(self, rule: WriteRule, owner: ResourceId) -> None:
        self._rule = rule
        self._owner = owner
        self._records_links = rule._records_links

    async def _record(self, change_record: ChangeRecord) -> None:
        await self._rule._record(self._as_owners(change_record))

    async def _record_links(self, change_record: ChangeRecord, links: LinkChange) -> None:
        await self._rule._record_links(self._as_owners(change_record), links)

    def _as_owners(self, change_record: ChangeRecord) -> ChangeRecord:
        ctx = change_record.ctx
        owners_ctx = ctx.derive(ctx.catalog.resources[self._owner], ctx.operation, ctx.principal)
        return replace(change_record, ctx=owners_ctx)
