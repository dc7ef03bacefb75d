"""The audit table, which the audit log writes and migrations update. This is a stored format."""

from sqlalchemy import JSON, Column, DateTime, Index, MetaData, String, Table, Uuid

AUDIT = Table(
    "maniflex_audit",
    MetaData(),
    Column("id", Uuid, primary_key=True),
    Column("timestamp", DateTime(timezone=True), nullable=False),
    *(Column(name, String, nullable=False) for name in ("model", "operation", "resource_id")),
    *(Column(name, String) for name in ("actor", "tenant_id", "request_id", "trace_id", "service_name")),
    *(Column(name, JSON(none_as_null=True)) for name in ("result", "changes")),
    Index("ix_maniflex_audit_resource", "model", "resource_id"),
    Index("ix_maniflex_audit_timestamp", "timestamp"),
)
