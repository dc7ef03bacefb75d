"""A CloudEvents 1.0 event. Its JSON is a stored format."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from fnmatch import translate
from typing import Any, Literal, Self

from pydantic import AwareDatetime, BaseModel, Field, model_validator
from pydantic_core import to_json

from fastapi_maniflex.model.mixins import uuid7

DEAD_LETTER = "maniflex.dead_letter"
SOURCE = "fastapi-maniflex"

_EXTENSION = re.compile(r"[a-z0-9]+|data_base64")
_PATTERN = re.compile(r"[\w.:*?-]{1,200}")


class Event(BaseModel, frozen=True, extra="allow"):
    """Other keywords are extension attributes, whose names are lower-case letters and digits."""

    specversion: Literal["1.0"] = "1.0"
    id: str = Field(default_factory=lambda: str(uuid7()), min_length=1, max_length=200, pattern=r"^[ -~]+$")
    source: str = Field(default=SOURCE, min_length=1)
    type: str = Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x20\x7f]+$")
    subject: str | None = Field(default=None, min_length=1)
    time: AwareDatetime = Field(default_factory=lambda: datetime.now(UTC))
    datacontenttype: str = "application/json"
    data: Any = None
    # Events with one key keep their order.
    partitionkey: str | None = None
    # Who caused it, and whose it is.
    actorid: str | None = None
    tenantid: str | None = None
    ownerid: str | None = None
    requestid: str | None = None
    # For a row: its class, and as JSON the values that its scope goes by.
    modelname: str | None = None
    scopevalues: str | None = None

    @model_validator(mode="after")
    def _check_extensions(self) -> Self:
        for name, value in (self.model_extra or {}).items():
            if not _EXTENSION.fullmatch(name) or not isinstance(value, str | int | None):
                raise ValueError(f"{name!r} cannot be an extension. Put it in data")
        return self

    def to_json(self) -> bytes:
        """In the structured JSON format."""
        return to_json({name: value for name, value in self if value is not None}, inf_nan_mode="null")


class Patterns:
    """Globs over types, such as `invoice.*`. Only its own name matches a dead letter."""

    def __init__(self, patterns: Iterable[Any]) -> None:
        self.given = tuple(patterns)
        if not self.given or not all(
            isinstance(each, str) and _PATTERN.fullmatch(each) for each in self.given
        ):
            raise ValueError(
                "a pattern is up to 200 characters of a type, with * for any text, as in invoice.*"
            )
        self._regex = re.compile("|".join(map(translate, self.given)))

    def match(self, event_type: str) -> bool:
        return event_type in self.given if event_type == DEAD_LETTER else bool(self._regex.match(event_type))
