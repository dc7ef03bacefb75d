"""The `History` feature: keep every version of a model's rows."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.feature_support import change_records
from fastapi_maniflex.feature_support.field_features import ChangeListener
from fastapi_maniflex.features.history.former_fields import NOTE_KEY, RemovedFields, field_note
from fastapi_maniflex.features.history.links import stored_link_change
from fastapi_maniflex.features.history.routes import history_routes
from fastapi_maniflex.features.history.table import HistoryTable, describe_history
from fastapi_maniflex.pipeline.writes.rules import ChangeRecord, LinkChange, WriteRule
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.shared_tables import same_class

# PostgreSQL truncates longer identifiers.
_MAX_NAME_BYTES = 63


class History(ChangeListener):
    """Writes each change to `<table>_history`, and serves it under the model's own rules."""

    _applies_once = True

    def __init__(
        self, *, diff_only: bool = False, exclude: Collection[str] = (), removed: RemovedFields | None = None
    ) -> None:
        super().__init__(exclude)
        removed = {} if removed is None else removed
        if not isinstance(removed, Mapping) or any(each not in ("show", "hide") for each in removed.values()):
            raise ConfigurationError(f'History: removed= is {removed!r}. Map each name to "show" or "hide"')
        self._removed = dict(removed)
        self._diff_only = diff_only

    def _add_to(self, registration: Registration) -> None:
        if (model := registration.model) is None:
            return
        if others := [each for each in same_class(registration) if "history" in each.extra_routes]:
            registration.problems.append(
                f"{model.name}: the History of {others[0].name} records this table already. Keep one"
            )
            return
        versions = HistoryTable(describe_history(model))
        table = versions.table
        is_taken = table.key in model.table.metadata.tables
        if is_taken or len(table.name.encode()) > _MAX_NAME_BYTES:
            reason = "the app has" if is_taken else "is too long"
            registration.problems.append(
                f"{model.name}: History needs the table name {table.name}, which {reason}. Rename one"
            )
        registration.extensions.write_rules.append(_HistoryRule(self, versions))
        registration.database.schema.add(table)
        for route in history_routes(registration, versions, self._exclude, self._removed):
            registration.add_route(route, "History")


class _HistoryRule(WriteRule):
    """Appends a version to the history table for each change."""

    _always_applies = _keeps_records = _records_links = True

    def __init__(self, history: History, versions: HistoryTable) -> None:
        self._history = history
        self._versions = versions
        self._note: list[str] = []

    async def _record(self, record: ChangeRecord) -> None:
        fields = change_records.recordable_fields(record.ctx.resource.model, self._history._exclude)
        changes = change_records.changes_in(record, fields)
        diff: dict[str, Any] = {name: {"old": old, "new": new} for name, (old, new) in changes.items()}
        self._note = self._note or field_note(record.ctx.resource, self._history._exclude)
        diff[NOTE_KEY] = self._note
        snapshot = None if self._history._diff_only else change_records.row_snapshot(record, fields)
        entry_id = await record.ctx.unit.run(partial(self._versions.append, record, diff, snapshot), "write")
        record.notes[self] = (entry_id, diff)

    async def _record_links(self, record: ChangeRecord, links: LinkChange) -> None:
        """Add the links to the write's version, so that one write makes one version."""
        if self not in record.notes:
            await self._record(record)
        entry_id, diff = record.notes[self]
        diff.update(stored_link_change(links))
        await record.ctx.unit.run(partial(self._versions.replace_diff, entry_id, diff), "write")
