"""The registered models, ready to serve."""

from dataclasses import dataclass
from typing import Any

from fastapi_maniflex.db.database import Database
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.gate import WriteGate
from fastapi_maniflex.model.serializer import Serializer
from fastapi_maniflex.model.spec import ModelSpec


@dataclass(eq=False, slots=True)
class Entry:
    model: ModelSpec
    gate: WriteGate
    serializer: Serializer


@dataclass(eq=False, slots=True)
class Catalog:
    entries: dict[type[Any], Entry]
    database: Database
    limits: Limits

    def entry(self, cls: type[Any]) -> Entry:
        if cls not in self.entries:
            raise LookupError(f"{getattr(cls, '__name__', cls)} is not registered. Call register() on it")
        return self.entries[cls]

    def serializer_of(self, model: ModelSpec) -> Serializer:
        return self.entries[model.cls].serializer
