"""Optional base classes and table helpers."""

import secrets
import time
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any
from uuid import UUID

from sqlalchemy import Boolean, Index, Table, event, false, text
from sqlalchemy.orm import declared_attr
from sqlmodel import Field, SQLModel

from fastapi_maniflex._compat.sqlmodel import UTCDateTime, check_annotated_fields
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.markers import DeletionMark, Filterable, ReadOnly, Sortable
from fastapi_maniflex.model.naming import plural_name, truncate_identifier


def utc_now() -> datetime:
    return datetime.now(UTC)


def uuid7() -> UUID:
    """Return an RFC 9562 version 7 UUID, with the sub-millisecond time in its 12 optional bits."""
    milliseconds, nanoseconds = divmod(time.time_ns(), 1_000_000)
    fraction = nanoseconds * 4096 // 1_000_000
    return UUID(int=milliseconds << 80 | 0x7 << 76 | fraction << 64 | 0b10 << 62 | secrets.randbits(62))


class Model(SQLModel):
    """Adds a time-ordered UUID key, two timestamps and a plural table name."""

    id: Annotated[UUID, ReadOnly, Filterable, Sortable] = Field(default_factory=uuid7, primary_key=True)
    created_at: Annotated[datetime, ReadOnly, Filterable, Sortable] = Field(
        default_factory=utc_now, sa_type=UTCDateTime
    )
    updated_at: Annotated[datetime, ReadOnly, Filterable, Sortable] = Field(
        default_factory=utc_now, sa_type=UTCDateTime, sa_column_kwargs={"onupdate": utc_now}
    )

    def __init_subclass__(cls, **options: Any) -> None:
        # Otherwise SQLAlchemy would report only that the table has no primary key.
        check_annotated_fields()
        super().__init_subclass__(**options)

    # A type checker that saw this would refuse a subclass's `__tablename__ = "..."`.
    if not TYPE_CHECKING:

        @declared_attr
        def __tablename__(cls) -> str:
            return plural_name(cls.__name__)


class SoftDelete(SQLModel):
    """DELETE records the time in `deleted_at` and keeps the row."""

    deleted_at: Annotated[datetime | None, DeletionMark, Filterable, Sortable] = Field(
        default=None, sa_type=UTCDateTime
    )


class SoftDeleteFlag(SQLModel):
    """DELETE sets `is_deleted` and keeps the row."""

    is_deleted: Annotated[bool, DeletionMark, Filterable] = Field(
        default=False, sa_column_kwargs={"server_default": false()}
    )


def live_unique(*columns: str, mark: str | None = None) -> Index:
    """Return a unique index over the rows that are not soft-deleted, for `__table_args__`.

    `mark` names the deletion column when it is neither `deleted_at` nor `is_deleted`.
    """
    index = Index(None, *columns, unique=True)

    @event.listens_for(index, "before_parent_attach")
    def restrict(_: Index, table: Table) -> None:
        candidates = [mark] if mark else ["deleted_at", "is_deleted"]
        column = next((table.c[name] for name in candidates if name in table.c), None)
        if column is None:
            raise ConfigurationError(
                f"live_unique on {table.name}: there is no column {' or '.join(candidates)}. "
                "Name the deletion column with mark="
            )
        # SQLite and PostgreSQL both accept this text, so a migration generated on one runs on the other.
        is_live = text(f'"{column.name}" IS {"NOT true" if isinstance(column.type, Boolean) else "NULL"}')
        index.name = truncate_identifier(f"uq_{table.name}_{'_'.join(columns)}_live")  # type: ignore[assignment]
        index.dialect_options["sqlite"]["where"] = is_live
        index.dialect_options["postgresql"]["where"] = is_live

    return index
