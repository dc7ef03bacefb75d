"""`Event`, a CloudEvents 1.0 event, and the patterns that match event types. Its JSON is a stored format."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from fnmatch import translate
from typing import Any, Literal, Self

from pydantic import AwareDatetime, BaseModel, Field, model_validator

from fastapi_maniflex._compat.pydantic_json import to_json
from fastapi_maniflex.model.mixins import uuid7

DEAD_LETTER = "maniflex.dead_letter"
SOURCE = "fastapi-maniflex"

_EXTENSION = re.compile(r"[a-z0-9]+|data_base64")
_PATTERN = re.compile(r"[\w.:*?-]{1,200}")


# An event in the CloudEvents 1.0 format. The docstring below is part of its JSON schema.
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
    # Events with the same key are delivered in order.
    partitionkey: str | None = None
    # Who caused the event, which tenant and user it belongs to, and the request that it came from.
    actorid: str | None = None
    tenantid: str | None = None
    ownerid: str | None = None
    requestid: str | None = None
    # For an event about a row: the model's name, and the values of the row's scope fields as JSON.
    modelname: str | None = None
    scopevalues: str | None = None

    @model_validator(mode="after")
    def _check_extensions(self) -> Self:
        for name, value in (self.model_extra or {}).items():
            if not _EXTENSION.fullmatch(name) or not isinstance(value, str | int | None):
                raise ValueError(f"{name!r} cannot be an extension. Put it in data")
        return self

    def to_json(self) -> bytes:
        """Serialize the event in the structured JSON format of CloudEvents."""
        return to_json({name: value for name, value in self if value is not None}, inf_nan_mode="null")


class Patterns:
    """A set of globs over event types, such as `invoice.*`.

    A wildcard never matches a dead letter. Only its exact type does.
    """

    def __init__(self, patterns: Iterable[Any]) -> None:
        self.globs = globs = tuple(patterns)
        if not globs or not all(isinstance(glob, str) and _PATTERN.fullmatch(glob) for glob in globs):
            raise ValueError(
                "a pattern is up to 200 characters of a type, with * for any text, as in invoice.*"
            )
        self._regex = re.compile("|".join(map(translate, globs)))

    def match(self, event_type: str) -> bool:
        return event_type in self.globs if event_type == DEAD_LETTER else bool(self._regex.match(event_type))
