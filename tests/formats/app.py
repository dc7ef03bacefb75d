"""The app that wrote the databases beside it. They stay as they are, and every release must open them."""

from datetime import date
from decimal import Decimal
from typing import Annotated

from sqlalchemy import JSON
from sqlmodel import Field

from fastapi_maniflex import AuditLog, Encrypted, History, Idempotency
from fastapi_maniflex.encryption import EnvKeyProvider
from tests.harness import by_headers, new_base

KEYS = {"MFX_KEY_DEFAULT": "A" * 43 + "=", "MFX_KEY_DIGEST": "B" * 42 + "A="}


class Client(new_base(), table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str
    name: str
    ssn: Annotated[str, Encrypted] = Field(unique=True)
    born: Annotated[date, Encrypted] = date(1980, 2, 29)
    fee: Annotated[Decimal, Encrypted] = Field(default=Decimal("9.5"), max_digits=6, decimal_places=2)
    chart: Annotated[dict, Encrypted] = Field(default={"é": [1, True]}, sa_type=JSON)


def build(site):
    mfx = site.maniflex(auth=by_headers, key_provider=EnvKeyProvider())
    mfx.register(Client, tenant_field="org").use(
        History(), AuditLog("table", changes=True), Idempotency(ttl=999_999_999)
    )
    return mfx
