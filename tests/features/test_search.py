from typing import Annotated

import pytest
from fastapi import Depends, Header, HTTPException
from fastapi.security import HTTPBearer
from sqlmodel import Field

from fastapi_maniflex import (
    ConfigurationError,
    Filterable,
    HasRole,
    Hidden,
    Model,
    Principal,
    RateLimit,
    ReadableBy,
    Searchable,
    SoftDelete,
    Sortable,
    Step,
    search_router,
)
from tests.support.harness import Site, column, created, data, error, new_base, recorded_statements

Base = new_base()


class Article(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    title: Annotated[str, Searchable, Sortable]
    body: Annotated[str | None, Searchable] = None
    notes: Annotated[str, Searchable, ReadableBy(HasRole("editor"))] = ""
    tag: Annotated[str, Filterable] = ""


class Product(Model, Base, table=True):
    name: Annotated[str, Searchable]


class Order(Base, table=True):
    """Its names are SQL's own words, and its key has two parts."""

    group: str = Field(primary_key=True)
    index: int = Field(primary_key=True)
    select: Annotated[str, Searchable(language="french")]


class Plain(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    text: str = ""


def login(x_role: Annotated[str, Header()] = "reader"):
    return Principal(user_id="1", roles=[x_role])


def serve(site, *features, **options):
    mfx = site.maniflex(Product, Order, Plain, auth=login).use(*features)
    mfx.register(Article, cursor_field="id")
    app = site.app(mfx)
    app.include_router(search_router(mfx, **options))
    return site.serve(app)


def titles(client, text, **parameters):
    return column(client.get("/articles", params={"q": text, **parameters}), "title")


@pytest.mark.not_mysql
def test_words_are_stemmed_and_the_densest_match_comes_first(site):
    client = serve(site)
    site.add(
        Article(title="Long", body="He runs. " + "Other words go here. " * 50, tag="a"),
        Article(title="Running shoes", body="Run and run"),
        Article(title="Walking", body="Slow shoes"),
    )
    assert titles(client, "run") == ["Running shoes", "Long"]
    assert titles(client, "RUN shoe") == ["Running shoes"]
    assert titles(client, "run", sort="title") == ["Long", "Running shoes"]
    assert titles(client, "run", filter="tag:eq:a") == ["Long"]
    assert len(titles(client, " ")) == 3
    for page, rows in (2, 1), (3, 0):
        reply = client.get(f"/articles?q=run&limit=1&page={page}").json()
        assert (len(reply["data"]), reply["meta"]["total"]) == (rows, 2)


def test_the_index_follows_plain_sql_and_soft_delete(owned_site):
    client = serve(owned_site)
    insert = "INTO article (id, title, notes, tag) VALUES (1, :title, '', '')"
    owned_site.sql(f"INSERT {insert}", title="apple")
    assert titles(client, "apple") == ["apple"]
    owned_site.sql("UPDATE article SET title = 'pear', id = 2")
    assert (titles(client, "apple"), titles(client, "pear")) == ([], ["pear"])
    client.delete("/articles/2")
    assert (titles(client, "pear"), titles(client, "pear", filter="deleted_at:not_null")) == ([], ["pear"])
    owned_site.sql("DELETE FROM article")
    owned_site.sql(f"INSERT {insert}", title="plum")
    if owned_site.is_sqlite:
        owned_site.sql(f"REPLACE {insert}", title="fig")
        assert (titles(client, "plum"), titles(client, "fig")) == ([], ["fig"])
        assert owned_site.count("maniflex_search_article") == 1


def test_existing_rows_are_indexed_also_after_the_table_is_made_again(database_url):
    for title in "first", "second":
        with Site(database_url, "owned") as site:
            Article.__table__.drop(site.engine, checkfirst=True)
            Article.__table__.create(site.engine)
            site.add(Article(title=title))
            client = serve(site)
            assert titles(client, title) == [title]


@pytest.mark.not_mysql
def test_any_key_type_and_language_will_do(site):
    client = serve(site)
    key = created(client.post("/products", json={"name": "Teapot"}))["id"]
    created(client.post("/orders", json={"group": "7", "index": 1, "select": "des chevaux"}))
    assert column(client.get("/products?q=teapots"), "id") == [key]
    assert column(client.get("/search?q=teapot"), "id") == [key]
    assert column(client.get("/search?q=chevaux"), "id") == [["7", 1]]
    assert len(data(client.get("/orders?q=cheval"))) == (not site.is_sqlite)


def test_search_text_is_never_syntax(site):
    client = serve(site)
    site.add(Article(title="cats NEAR dogs"))
    for text in (
        '"a AND (',
        "cats OR birds",
        "*",
        "'; --",
        "text_0:",
        "\\",
        "ca*",
        "<-> !",
        "😀",
        '"',
        "x" * 500,
    ):
        assert titles(client, text) == [], text
    for text in ('"cats', "(cats) & dogs!", "-cats", "dogs,cats", "cats NEAR"):
        assert titles(client, text) == ["cats NEAR dogs"], text
    for url, cause in {
        "/articles?q=a%00": "NUL",
        "/articles?q=" + "x" * 501: "at most 500",
        "/articles?q=a&cursor=": "relevance",
        "/plains?q=a": "no searchable field",
        "/search?q=+": "q is needed",
        "/search?q=a&limit=0": "limit",
        "/search?q=a&models=Plain": "no searchable model",
    }.items():
        assert cause in error(client.get(url), 400, "INVALID_QUERY")["message"]


def test_punctuation_parts_words_alike_on_both_databases(site):
    client = serve(site)
    site.add(Article(title="INV-2024-001", body="bob@example.com <node.js> snake_case café"))
    for text in "2024", "001 inv", "2024-INV", "example.com", "node", "snake", "CAFÉ":
        assert titles(client, text) == ["INV-2024-001"], text


@pytest.mark.not_mysql
def test_a_very_long_text_is_stored_and_its_start_is_searched(owned_site):
    client = serve(owned_site)
    created(client.post("/articles", json={"title": "t", "body": " ".join(f"w{n}" for n in range(300_000))}))
    assert (titles(client, "w5"), titles(client, "w299999")) == (["t"], [])


def test_a_field_is_searched_only_by_those_who_may_read_it(owned_site):
    client = serve(owned_site)
    owned_site.add(Article(title="Merger", notes="merger merger scandal"), Article(title="Merger"))
    assert (
        titles(client, "scandal")
        == titles(client, "merger scandal")
        == data(client.get("/search?q=scandal"))
        == []
    )
    first, second = data(client.get("/search?q=merger"))
    assert (first["snippet"], first["score"]) == ("Merger", second["score"])
    client.headers["X-Role"] = "editor"
    assert column(client.get("/search?q=scandal"), "snippet") == ["merger merger scandal"]


@pytest.mark.parametrize(("per_model", "products"), [(None, 1), (0, 0)])
@pytest.mark.not_mysql
def test_each_model_gets_a_share_and_the_rest_is_filled(site, per_model, products):
    client = serve(site, per_model=per_model)
    site.add(
        *(Article(title="tea tea tea") for _ in range(5)),
        Product(name="Filler " * 99 + "green tea <b>" + " pot" * 99),
    )
    hits = data(client.get("/search?q=tea&limit=4"))
    assert [hit["model"] for hit in hits] == ["Article"] * (4 - products) + ["Product"] * products
    (hit,) = data(client.get("/search?q=tea&models=Product"))
    assert hit["snippet"].startswith("…Filler ") and "green tea <b> pot" in hit["snippet"]
    assert hit["snippet"].endswith("pot…") and len(hit["snippet"]) <= 202


def test_a_model_that_the_caller_cannot_list_is_left_out(one_site):
    def bearer(token: Annotated[object, Depends(HTTPBearer())]):
        if token.credentials == "bad":
            raise HTTPException(401)
        return Principal(user_id="1", roles=[token.credentials])

    mfx, app = one_site.maniflex(auth=bearer), one_site.app()
    articles = mfx.register(Article)
    app.include_router(articles.router)
    app.include_router(mfx.register(Product, access=HasRole("buyer")).router)
    mfx.register(Order)
    app.include_router(search_router(mfx), prefix="/api")

    @articles.before(Step.SERVICE)
    async def related(ctx):
        ctx.meta["hits"] = [hit.model for hit in await ctx.search("tea", models=[Article, Product])]

    client = one_site.serve(app)
    one_site.add(Article(title="tea"), Product(name="tea"), Order(group="a", index=1, select="tea"))

    def get(url, token):
        return client.get(url, headers={"Authorization": f"Bearer {token}"})

    assert column(get("/api/search?q=tea", "reader"), "model") == ["Article"]
    assert column(get("/api/search?q=tea", "buyer"), "model") == ["Article", "Product"]
    assert get("/articles", "reader").json()["meta"]["hits"] == ["Article"]
    error(get("/api/search?q=tea&models=Product", "reader"), 403)
    error(get("/api/search?q=tea", "bad"), 401)
    error(client.get("/api/search?q=tea"), 401)
    error(client.post("/api/search"), 405)
    documented = client.get("/openapi.json").json()["paths"]["/api/search"]["get"]
    assert documented["security"] == [{"HTTPBearer": []}]
    assert [each["name"] for each in documented["parameters"]] == ["q", "q_mode", "limit", "models"]


def test_the_statement_can_use_the_index(postgres_url):
    with Site(postgres_url, "owned") as site:
        client = serve(site)
        with recorded_statements() as statements:
            client.get("/products?q=x&count=false")
        with site.engine.begin() as connection:
            connection.exec_driver_sql("SET LOCAL enable_seqscan = off")
            plan = connection.exec_driver_sql(
                f"EXPLAIN {statements[-1]}", {"search": "x", "limit": 1, "offset": 0, "maniflex_max_bytes": 1}
            )
            assert "maniflex_search_products" in str(plan.all())


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"id": [Searchable]}, "needs a plain text column"),
        ({"text": [Searchable, Hidden]}, "would reveal"),
        ({"text": [Searchable(language="frnch")]}, "did you mean 'french'"),
        ({}, "no model to search"),
    ],
)
def test_a_search_that_cannot_work_stops_start_up(one_site, fields, problem):
    mfx = one_site.maniflex()
    mfx.register(Plain, fields=fields)
    search_router(mfx)
    with pytest.raises(ConfigurationError, match=problem):
        one_site.serve(mfx)


def test_a_search_counts_once_against_the_apps_rate_limit(one_site):
    client = serve(one_site, RateLimit("3/hour"))
    urls = ["/search?q=a", "/articles", "/search?q=a", "/search?q=a"]
    assert [client.get(url).status_code for url in urls] == [200, 200, 200, 429]


@pytest.mark.parametrize("share", [-1, "x", True])
def test_a_share_must_be_a_count(one_site, share):
    with pytest.raises(ConfigurationError, match="per_model"):
        serve(one_site, per_model=share)
