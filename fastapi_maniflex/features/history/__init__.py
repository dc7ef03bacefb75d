"""Keeps every version of a model's rows."""

from collections.abc import Collection
from functools import partial

from fastapi_maniflex.feature_support import change_records
from fastapi_maniflex.feature_support.field_features import ChangeListener
from fastapi_maniflex.features.history.routes import history_routes
from fastapi_maniflex.features.history.table import Ledger, describe_history
from fastapi_maniflex.pipeline.writes.rules import ChangeRecord, WriteRule
from fastapi_maniflex.routing.registration import Registration

# PostgreSQL cuts a longer one.
_MAX_NAME_BYTES = 63


class History(ChangeListener):
    """Writes each change to `<table>_history`, and serves it under the model's own rules."""

    _applies_once = True

    def __init__(self, *, diff_only: bool = False, exclude: Collection[str] = ()) -> None:
        super().__init__(exclude)
        self._diff_only = diff_only

    def _add_to(self, registration: Registration) -> None:
        if (model := registration.model) is None:
            return
        ledger = Ledger(describe_history(model))
        taken = ledger.table.key in model.cls.metadata.tables
        if taken or len(ledger.table.name.encode()) > _MAX_NAME_BYTES:
            fault = "the app has" if taken else "is too long"
            registration.problems.append(
                f"{model.name}: History needs the table name {ledger.table.name}, which {fault}. Rename one"
            )
        registration.extensions.write_rules.append(_Keeper(self, ledger))
        registration.database.schema.add(ledger.table)
        for route in history_routes(registration, ledger, self._exclude):
            registration.add_route(route, "History")


class _Keeper(WriteRule):
    _always_applies = _keeps_records = True

    def __init__(self, history: History, ledger: Ledger) -> None:
        self._history, self._ledger = history, ledger

    async def _record(self, change_record: ChangeRecord) -> None:
        fields = change_records.recordable_fields(change_record.ctx.resource.model, self._history._exclude)
        diff = {
            name: {"old": old, "new": new}
            for name, (old, new) in change_records.changes_in(change_record, fields).items()
        }
        snapshot = None if self._history._diff_only else change_records.row_snapshot(change_record, fields)
        await change_record.ctx.unit.run(partial(self._ledger.append, change_record, diff, snapshot), "write")
