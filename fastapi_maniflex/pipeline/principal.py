"""Who is calling."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True, slots=True)
class Principal:
    """What an `auth=` dependency returns for a known caller."""

    user_id: Any = None
    tenant_id: Any = None
    roles: Collection[str] = ()
    scopes: Collection[str] = ()
    permissions: Collection[str] = ()
    claims: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        for name in ("roles", "scopes", "permissions"):
            # `"admin" in "not-admin"` is true, so a bare string would grant too much.
            if isinstance(value := getattr(self, name), str):
                raise TypeError(f"Principal({name}=) takes a list of names; write [{value!r}]")
