from typing import Annotated

import pytest
from sqlalchemy import JSON
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    Aggregate,
    ConfigurationError,
    Filterable,
    Locales,
    LocaleString,
    Sortable,
    Translated,
)
from tests.support.harness import bad_fields, column, created, data, error, new_base
from tests.support.versions import LocaleStringWithField

Base = new_base()
FINANCE = {"en": "Finance", "ar": "مالية"}


class Team(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: Annotated[LocaleString, Filterable, Sortable]
    motto: Annotated[LocaleString | None, Translated(mode="resolve", default="fr")] = Field(
        default=None, sa_type=JSON
    )
    about: Annotated[LocaleStringWithField, Translated(mode="dynamic")] = Field(
        default_factory=dict, sa_type=JSON
    )


class Member(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    role: Annotated[LocaleString, Translated(required=["en", "ar"])]
    team_id: int | None = Field(default=None, foreign_key="team.id")
    team: Team | None = Relationship()


def serve(site, own=None, **options):
    mfx = site.maniflex(Member)
    mfx.register(Team, cursor_field="id").use(Aggregate(), Locales(**own or {}))
    mfx.use(
        Locales(
            **{"supported": ["en", "ar", "fr", "de", "pt-BR"], "from_header": True, "rtl": ["ar"]} | options
        )
    )
    return site.serve(mfx)


def test_each_mode_has_its_shape(site):
    client = serve(site)
    team = created(client.post("/teams", json={"name": FINANCE, "motto": FINANCE, "about": FINANCE}))
    assert team == {"id": 1, "name": "Finance", "name_i18n": FINANCE, "motto": "Finance", "about": FINANCE}
    assert client.get("/teams/1?locale=ar").json() == {
        "data": {"id": 1, "name": "مالية", "name_i18n": FINANCE, "motto": "مالية", "about": "مالية"},
        "meta": {"_dir": "rtl"},
    }
    assert client.get("/teams?locale=ar-EG").json()["meta"]["_dir"] == "rtl"
    client.post("/members", json={"role": FINANCE, "team_id": 1})
    assert data(client.get("/members/1?include=team&locale=ar&select=id,team.name_i18n"))["team"] == {
        "name": "مالية",
        "name_i18n": FINANCE,
    }


def test_the_chain_runs_from_the_request_to_any_text(one_site):
    client = serve(one_site, own={"default": "de"})
    texts = {locale: locale for locale in ("pt-BR", "ar", "fr", "de", "en", "it", "zu")}
    client.post("/teams", json={"name": {}, "motto": texts})
    for expected in list(texts):
        response = client.get(
            "/teams/1?locale=pt_br", headers={"Accept-Language": "it, en;q=0.1, ;;, ar-SA;q=0.8"}
        )
        assert (data(response)["motto"], response.headers["Vary"]) == (expected, "Accept-Language")
        client.patch("/teams/1", json={"motto": (texts := texts | {expected: ""})})
    assert data(client.get("/teams/1?select=name,motto")) == {"name": "", "name_i18n": {}, "motto": None}


def test_the_header_and_unsupported_locales_are_passed_over(one_site):
    client = serve(one_site, from_header=False, mode="resolve")
    client.post("/teams", json={"name": FINANCE | {"it": "Finanza"}})
    response = client.get("/teams/1?locale=it&select=name", headers={"Accept-Language": "ar"})
    assert response.json() == {"data": {"name": "Finance"}} and "Vary" not in response.headers
    assert bad_fields(client.patch("/teams/1?locale=it", json={"name": "Conti"})) == ["name"]
    assert "locale should be" in error(client.get("/teams?locale=a'b&sort=name"), 400)["message"]


@pytest.mark.not_mysql
def test_what_was_read_can_be_sent_back(site):
    client = serve(site)
    client.post("/teams", json={"name": FINANCE, "motto": {"en": "Count"}, "about": FINANCE})
    stored = site.sql("SELECT CAST(name AS text), CAST(motto AS text), CAST(about AS text) FROM team")
    for url in "/teams/1", "/teams/1?locale=ar":
        read = data(client.get(url))
        assert data(client.patch(url, json=read)) == read
    assert site.sql("SELECT CAST(name AS text), CAST(motto AS text), CAST(about AS text) FROM team") == stored
    assert data(client.patch("/teams/1", json={"name": "Hi", "name_i18n": {"EN": "Map"}}))["name_i18n"] == {
        "en": "Map"
    }
    assert data(client.patch("/teams/1?locale=fr", json={"name": "Carte"}))["name_i18n"] == {
        "en": "Map",
        "fr": "Carte",
    }
    assert created(client.post("/teams?locale=ar", json={"name": "x"}))["name_i18n"] == {"ar": "x"}


def test_bad_and_missing_translations_are_422(one_site):
    client = serve(one_site)
    for name in 1, None, ["a"], {"not a locale": "x"}, {"en": "a", "EN": "b"}:
        assert bad_fields(client.post("/teams", json={"name": name})) == ["name"]
    assert bad_fields(client.post("/teams", json={"name": {"en": 1}})) == ["name.en"]
    assert (
        "'ar'"
        in error(client.post("/members", json={"role": "Boss"}), 422, "MISSING_LOCALE")["details"][0][
            "message"
        ]
    )
    created(client.post("/members", json={"role": FINANCE}))
    error(client.patch("/members/1", json={"role": FINANCE | {"en": " "}}), 422, "MISSING_LOCALE")
    assert data(client.patch("/members/1", json={"role": "Boss"}))["role"] == "Boss"


def test_filters_and_sorts_go_by_the_text_that_is_shown(site):
    client = serve(site)
    for name in {"en": "b", "fr": "z"}, {"en": "c", "fr": ""}, {"it": "d", "de": "a"}, {}:
        client.post("/teams", json={"name": name})
    client.post("/members", json={"role": FINANCE, "team_id": 1})
    for query, names in {
        "sort=name": ["a", "b", "c", ""],
        "sort=name:desc&locale=fr": ["z", "c", "a", ""],
        "sort=name.fr&limit=1": ["b"],
        "filter=name:eq:b&locale=fr": [],
        "filter=name:in:z,c&locale=fr": ["z", "c"],
        "filter=name:ilike:A": ["a"],
        "filter=name.fr:contains:Z": ["b"],
        "filter=name.fr:is_null": ["c", "a", ""],
    }.items():
        assert column(client.get(f"/teams?{query}"), "name") == names, query
    assert (
        len(
            data(
                client.get("/members?filter=team.name:eq:z&sort=team.name", headers={"Accept-Language": "fr"})
            )
        )
        == 1
    )
    after = client.get("/teams?sort=name&limit=2&cursor=").json()["meta"]["next_cursor"]
    assert column(client.get(f"/teams?sort=name&cursor={after}"), "name") == ["c", ""]
    error(client.get(f"/teams?sort=name&locale=fr&cursor={after}"), 400)
    assert column(client.get('/teams/aggregate?spec={"group_by":["name"]}&locale=fr'), "name") == [
        "a",
        "c",
        "z",
        None,
    ]
    assert "not a locale" in error(client.get("/teams?filter=name.a'b:eq:x"), 400)["message"]


@pytest.mark.not_mysql
def test_bad_stored_values_do_not_break_a_list(owned_site):
    client = serve(owned_site)
    for stored in '"bare"', '{"en": 1, "fr": "oui"}', '["x"]', "null", "7":
        owned_site.sql(f"INSERT INTO team (name, about) VALUES ('{stored}', '{{}}')".replace(":", r"\:"))
    assert column(client.get("/teams?sort=name"), "name") == ["bare", "oui", "", "", ""]
    assert data(client.patch("/teams/1?locale=fr", json={"name": "nu"}))["name_i18n"] == {
        "en": "bare",
        "fr": "nu",
    }


def test_openapi_has_the_shapes(one_site):
    document = serve(one_site).get("/openapi.json").json()
    record = document["components"]["schemas"]["TeamRecord"]["properties"]
    assert (record["name"]["type"], record["name_i18n"]["type"]) == ("string", "object")
    assert [each["type"] for each in record["about"]["anyOf"]] == ["object", "string"]
    assert "locale" in [each["name"] for each in document["paths"]["/teams"]["get"]["parameters"]]


@pytest.mark.parametrize("options", [{"default": "english!"}, {"mode": "both"}, {"suffix": ""}])
def test_bad_options_are_refused(options):
    with pytest.raises(ConfigurationError, match="Locales"):
        Locales(**options)
