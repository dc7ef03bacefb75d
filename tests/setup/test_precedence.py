"""A feature that meets another of its kind, or an action of the same name."""

import pytest
from prometheus_client import CollectorRegistry
from sqlmodel import Field

from fastapi_maniflex import (
    Aggregate,
    Batch,
    ConfigurationError,
    Export,
    Files,
    History,
    Import,
    Isolation,
    Metrics,
    PageLimit,
    QueryCache,
    Step,
)
from fastapi_maniflex.storage import LocalStorage
from tests.support.harness import Site, data, new_base


class Note(new_base(), table=True):
    id: int | None = Field(default=None, primary_key=True)


def build(site, own, shared, app_first):
    mfx = site.maniflex().use(*shared if app_first else ())
    notes = mfx.register(Note).use(*own)
    return mfx.use(*() if app_first else shared), notes


@pytest.mark.parametrize("app_first", [True, False])
def test_the_models_own_wins(one_site, app_first):
    registry, other = CollectorRegistry(), CollectorRegistry()
    own = [
        QueryCache(vary=lambda ctx: ctx.request.headers["x-who"]),
        Metrics(registry),
        Export(),
        PageLimit(3),
    ]
    shared = [QueryCache(), Metrics(registry), Metrics(other), Export(max_rows=1), PageLimit(9)]
    mfx, notes = build(one_site, own, shared, app_first)

    @notes.after(Step.DB, operations=["list"])
    async def sign(ctx):
        ctx.meta["who"] = ctx.request.headers["x-who"]

    client = one_site.serve(mfx)
    one_site.add(Note(), Note())
    metas = [client.get("/notes", headers={"X-Who": who}).json()["meta"] for who in "ab"]
    assert [(meta["who"], meta["limit"]) for meta in metas] == [("a", 3), ("b", 3)]
    labels = {"model": "Note", "operation": "list", "status": "200"}
    assert [each.get_sample_value("maniflex_requests_total", labels) for each in (registry, other)] == [2, 2]
    assert client.get("/notes/export").status_code == 200


def test_of_two_for_the_app_the_later_wins(one_site):
    mfx, _ = build(one_site, [], [PageLimit(5), PageLimit(7)], app_first=False)
    assert one_site.serve(mfx).get("/notes").json()["meta"]["limit"] == 7


def test_the_apps_isolation_does_not_replace_a_models(postgres_url):
    with Site(postgres_url, "owned") as site:
        mfx, notes = build(site, [Isolation("serializable")], [Isolation("read committed")], app_first=False)

        @notes.action("/level")
        async def level(ctx):
            return await ctx.execute("SELECT current_setting('transaction_isolation') AS level")

        assert data(site.serve(mfx).post("/notes/level")) == [{"level": "serializable"}]


@pytest.mark.parametrize("action_first", [True, False])
def test_an_action_with_the_name_of_a_features_route_stops_start_up(one_site, tmp_path, action_first):
    features = [Aggregate(), Batch(), Export(), Files(), History(), Import()]
    names = ["aggregate", "batch_create", "export", "history", "import"]
    mfx = one_site.maniflex(storage=LocalStorage(tmp_path)).use(*() if action_first else features)
    notes = mfx.register(Note)
    for name in names:
        notes.action(f"/own/{name}", name=name)(lambda ctx: None)
    mfx.action("/own", name="download_file")(lambda ctx: None)
    with pytest.raises(ConfigurationError) as raised:
        one_site.serve(mfx.use(*features if action_first else ()))
    for name in (*names, "download_file"):
        assert f"the action {name}: a route of" in str(raised.value)
