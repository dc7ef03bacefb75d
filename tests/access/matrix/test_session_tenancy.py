"""Every entrance, in apps that keep tenants apart in their own session."""

from typing import Annotated

import pytest
from fastapi import Depends
from sqlmodel import Session

from fastapi_maniflex import Principal, SessionSetup
from tests.access.matrix.entrances import ENTRANCES
from tests.access.matrix.test_matrix import INSIDER, Trial
from tests.access.matrix.world import Doc, Guard, ShelfTag, login
from tests.support.harness import Site
from tests.support.tenancy import MODES, Tenancy

# Tenant `a` has the rows that the trial puts in the default schema.
SCHEMAS = {"a": "public", "b": "tenant_b"}


@pytest.mark.parametrize("where", ["dependency", "SessionSetup"])
@pytest.mark.parametrize("mode", MODES)
def test_the_apps_session_closes_every_entrance_to_another_tenant(postgres_url, mode, where):
    with Site(postgres_url, "sync" if where == "dependency" else "owned") as site:
        tenancy = Tenancy(site, mode, [Doc, ShelfTag], SCHEMAS)

        def get_session(principal: Annotated[Principal | None, Depends(login)]):
            with Session(site.app_engine) as session:
                tenancy.set_up(session, principal)
                yield session

        site.get_session = get_session
        features = [SessionSetup(tenancy.set_up, lambda: SCHEMAS)] if where == "SessionSetup" else []
        # Query models and expressions cannot be scoped under a translation, and refuse to run.
        has_app_sql = mode != "schema_translate_map"
        entrances = {
            name: entrance
            for name, entrance in ENTRANCES.items()
            if has_app_sql or not ("query model" in name or "expression" in name)
        }
        guard = Guard({"tenant_id": "b"}, is_scope=True, features=features, has_expressions=has_app_sql)
        trial = Trial(site, guard)
        tenancy.migrate()
        assert [name for name, each in entrances.items() if not trial.attempt(each, INSIDER)[1]] == []
        assert list(trial.breaches(INSIDER | {"tenant_id": "b"}, entrances)) == []
