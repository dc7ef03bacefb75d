"""Records which `RawSchema` definitions are installed in a database, since they cannot be reflected."""

import json
from dataclasses import asdict

from sqlalchemy import Column, Connection, MetaData, String, Table, Text, inspect, select

from fastapi_maniflex.db.schema import RawSchema
from fastapi_maniflex.errors import ConfigurationError

_FORMAT = 1

LEDGER = Table(
    "maniflex_schema",
    MetaData(),
    Column("name", String(200), primary_key=True),
    Column("definition", Text, nullable=False),
)


def encode(raw: RawSchema) -> str:
    """Serialize a definition for the ledger table. This is a stored format."""
    return json.dumps({"format": _FORMAT, **asdict(raw)}, sort_keys=True)


def installed(connection: Connection) -> dict[str, RawSchema]:
    """Return the definitions that the ledger table lists, by name."""
    schemas = {}
    if inspect(connection).has_table(LEDGER.name):
        for name, definition in connection.execute(select(LEDGER).order_by(LEDGER.c.name)):
            parts = json.loads(definition)
            if parts.pop("format") != _FORMAT:
                raise ConfigurationError(f"{name} was installed by a later release. Upgrade fastapi-maniflex")
            schemas[name] = RawSchema(**parts)
    return schemas
