import json
import re

import pytest
from fastapi import FastAPI
from jsonschema import Draft202012Validator
from pydantic import BaseModel
from sqlmodel import Field, Relationship

from fastapi_maniflex import Batch, Export, Restore
from tests.model.test_class_behaviour import STAY, Stay
from tests.model.test_column_types import ROUND_TRIPS, UNFILTERED, Made, Sample
from tests.support.blog_models import MODELS, Post, Status
from tests.support.harness import new_base


@pytest.fixture
def app(one_site):
    return one_site.app(one_site.maniflex(*MODELS, Stay, Sample, Made).use(Restore()))


@pytest.fixture
def document(app):
    return app.openapi()


def test_every_reference_resolves_and_names_are_plain(document):
    schemas = document["components"]["schemas"]
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(document))) == set(schemas)
    assert all(name.isalnum() and schema for name, schema in schemas.items())
    assert {"PostCreateBody", "PostUpdateBody", "PostRecord", "PostEnvelope", "PostPageEnvelope"} <= set(
        schemas
    )


def test_operation_ids_stay_unique_when_a_router_is_included_twice(one_site):
    mfx = one_site.maniflex(Post)
    app = one_site.app(mfx)
    app.include_router(mfx.router, prefix="/v2")
    ids = [
        operation["operationId"] for path in app.openapi()["paths"].values() for operation in path.values()
    ]
    assert len(set(ids)) == 10
    assert {"list_posts_posts_get", "update_post_v2_posts__id__patch"} <= set(ids)


def test_bodies_and_records_have_their_own_fields(document):
    schemas = document["components"]["schemas"]
    create, update, record = (schemas[f"Post{suffix}"] for suffix in ("CreateBody", "UpdateBody", "Record"))
    assert list(create["properties"]) == ["title", "note", "status", "views", "slug", "author_id"]
    assert (create["required"], update.get("required")) == (["title"], None)
    assert create["properties"]["views"] == {"type": "integer", "minimum": 0, "default": 0, "title": "Views"}
    assert update["properties"]["title"] == {
        "type": "string",
        "minLength": 1,
        "maxLength": 60,
        "title": "Title",
    }
    assert "default" not in update["properties"]["views"]
    assert {"type": "null"} in update["properties"]["note"]["anyOf"]
    assert record["properties"]["id"] == {"type": "integer", "readOnly": True, "title": "Id"}
    assert record["properties"]["tags"]["items"] == {"$ref": "#/components/schemas/TagRecord"}
    assert schemas["AuthorCreateBody"]["properties"]["password"]["writeOnly"]
    assert "password" not in schemas["AuthorRecord"]["properties"]
    assert "is_admin" not in json.dumps(document)
    assert "format" not in schemas["StayRecord"]["properties"]["first"]
    assert schemas["StayRecord"]["properties"]["initial"]["type"] == "string"


def test_parameters_say_what_each_model_accepts(document):
    listing = {parameter["name"]: parameter for parameter in document["paths"]["/posts"]["get"]["parameters"]}
    options = [
        f"{relation}.{name}"
        for relation in ("comments", "tags")
        for name in ("where", "sort", "limit", "offset")
    ]
    shaping = ["include", "counts", "select", *options]
    assert sorted(listing) == sorted(["page", "limit", "count", "filter", "where", "sort", *shaping])
    filters = listing["filter"]["description"]
    assert (
        "| `status` | `draft`, `published`, `archived` | eq, neq, in, not_in, is_null, not_null |" in filters
    )
    assert "`tags.label`" in filters
    assert "`slug`" not in filters
    assert "`author.name`" in listing["sort"]["description"]
    assert "`tags.label`" not in listing["sort"]["description"]
    key = document["paths"]["/comments/{id}/restore"]["post"]["parameters"][0]
    assert key == {
        "name": "id",
        "in": "path",
        "required": True,
        "schema": {"type": "string", "format": "uuid"},
    }


def test_real_requests_and_replies_fit_the_document(one_site, app, document):
    client = one_site.serve(app)

    def check(schema, value):
        Draft202012Validator({**schema["content"]["application/json"]["schema"], **document}).validate(value)

    sample = {name: value for name, value, _ in ROUND_TRIPS + UNFILTERED}
    for method, template, url, body, status in [
        ("post", "/authors", "/authors", {"name": "Ann", "password": "x"}, 201),
        ("post", "/authors", "/authors", {"name": "Ann"}, 409),
        ("post", "/posts", "/posts", {"title": "a", "author_id": 1}, 201),
        ("post", "/posts", "/posts", {"title": "a", "author_id": 2}, 422),
        ("patch", "/posts/{id}", "/posts/1", {"note": None}, 200),
        ("get", "/posts", "/posts?include=author.mentor,tags", None, 200),
        ("get", "/posts", "/posts?include=author&select=title,author.name", None, 200),
        ("get", "/posts", "/posts?page=0", None, 400),
        ("get", "/posts/{id}", "/posts/9", None, 404),
        ("post", "/stays", "/stays", STAY, 201),
        ("post", "/samples", "/samples", sample, 201),
        ("post", "/mades", "/mades", {}, 201),
    ]:
        operation, response = document["paths"][template][method], client.request(method, url, json=body)
        assert response.status_code == status
        check(operation["responses"][str(status)], response.json())
        if body is not None:
            check(operation["requestBody"], body)


def test_each_success_is_documented_with_its_content(one_site):
    paths = one_site.app(one_site.maniflex(*MODELS).use(Batch(), Export())).openapi()["paths"]
    upsert = paths["/posts/_batch"]["post"]["responses"]
    assert upsert["200"]["content"] == upsert["201"]["content"]
    # As binary, it breaks the export function of a generated Python client.
    assert paths["/posts/export"]["get"]["responses"]["200"]["content"]["text/csv"] == {
        "schema": {"type": "string"}
    }


@pytest.mark.parametrize("separate", [True, False])
def test_the_apps_own_schemas_keep_their_names(one_site, separate):
    class PostCreate(BaseModel):
        status: Status

    app = FastAPI(separate_input_output_schemas=separate)
    app.include_router(one_site.maniflex(*MODELS).router)

    @app.post("/own")
    def own(body: PostCreate): ...

    assert {"PostCreate", "Status", "PostRecord"} <= set(app.openapi()["components"]["schemas"])


def test_a_long_chain_of_relations_is_documented(one_site):
    base, mfx, previous = new_base(), one_site.maniflex(), None
    for number in range(60):
        members = {"__module__": __name__, "__annotations__": {"id": int}, "id": Field(primary_key=True)}
        if previous:
            members["__annotations__"] |= {"up_id": int, "up": previous}
            members |= {"up_id": Field(foreign_key=f"link{number - 1}.id"), "up": Relationship()}
        previous = type(base)(f"Link{number}", (base,), members, table=True)
        mfx.register(previous, operations=["read"] if number == 59 else [])
    assert "id" in one_site.app(mfx).openapi()["components"]["schemas"]["Link0Record"]["properties"]
