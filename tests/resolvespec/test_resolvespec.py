from datetime import timedelta
from typing import Annotated
from uuid import UUID, uuid4

import pytest
from sqlmodel import Field, Relationship

from fastapi_maniflex import (
    ConfigurationError,
    Envelope,
    Idempotency,
    NestedWrites,
    QueryCache,
    ReadOnly,
    Step,
    StrictKeys,
)
from fastapi_maniflex.resolvespec import resolvespec_router
from tests.support.harness import bad_fields, data, error, new_base, recorded_statements
from tests.support.resolvespec_models import NOW, Door, Post, PostTag, Profile, Tag, User, rows


def where(column, operator, value=None, **more):
    return {"column": column, "operator": operator, "value": value} | more


def test_a_read_has_its_columns_its_page_and_its_own_envelope(site):
    door = Door(site, Envelope(lambda ctx, data, meta: data))
    sort = [{"column": "age", "direction": "DESC"}]
    for path in "users", "core/users", "user":
        assert door.send(path, columns=["id", "age"], sort=sort, limit=2, offset=1).json() == {
            "success": True,
            "data": [{"id": 2, "age": 40}, {"id": 4, "age": 40}],
            "metadata": {"total": 5, "filtered": 5, "count": 2, "limit": 2, "offset": 1},
        }
    assert door.data("core/users/2", columns=["first_name"]) == {"first_name": "Bob"}
    assert door.send(offset=9, limit=9999).json()["metadata"] | {"filtered": 0} == {
        "total": 5,
        "filtered": 0,
        "count": 0,
        "limit": 200,
        "offset": 9,
    }
    assert door.send("users/9").json()["error"] == {"code": "not_found", "message": "User not found"}


def test_every_operator(owned_site):
    door, day = Door(owned_site), timedelta(days=1)
    for test, ids in [
        (("age", "eq", 40), [2, 4]),
        (("age", "neq", 40), [1, 3]),
        (("age", "gt", 40), [3]),
        (("age", "gte", 40), [2, 3, 4]),
        (("age", "lt", 40), [1]),
        (("age", "lte", "40"), [1, 2, 4]),
        (("email", "like", "%@example.com"), []),
        (("email", "ilike", "%@example.com"), [1]),
        (("age", "in", [18, 65]), [1, 3]),
        (("age", "in", []), []),
        (("email", "contains", "@"), [1, 3]),
        (("first_name", "startswith", "Ç"), [3]),
        (("email", "endswith", ".org"), [3]),
        (("age", "between", [18, 65]), [2, 4]),
        (("created_at", "between", [(NOW - 9 * day).isoformat(), NOW.isoformat()]), [3]),
        (("age", "betweeninclusive", [18, 40]), [1, 2, 4]),
        (("age", "between_inclusive", [40, 65]), [2, 3, 4]),
        (("email", "empty"), [2, 4, 5]),
        (("age", "empty"), [5]),
        (("email", "notempty"), [1, 2, 3]),
        (("email", "is_null", ""), [4, 5]),
        (("age", "is_not_null"), [1, 2, 3, 4]),
        (("posts.status", "eq", "draft"), [1]),
    ]:
        assert door.ids(filters=[where(*test)]) == ids, test
    either = [where("age", "between", [17, 19]), where("age", "eq", 40, logic_operator="OR")]
    assert door.ids(filters=[where("email", "notempty"), *either]) == [1, 2]


def test_a_preload_has_its_own_columns_filters_order_and_limit(site):
    door = Door(site)
    posts = {
        "relation": "posts",
        "columns": ["title"],
        "filters": [where("status", "eq", "published")],
        "sort": [{"column": "title", "direction": "desc"}],
        "limit": 2,
    }
    profile = {"relation": "profile", "columns": ["bio"]}
    with recorded_statements() as statements:
        reply = door.send(columns=["id"], preload=[posts, profile], limit=3).json()
    latest = [{"title": "c"}, {"title": "b"}]
    assert reply["data"] == [
        {"id": 1, "posts": latest, "profile": {"bio": "reader"}},
        {"id": 2, "posts": latest, "profile": None},
        {"id": 3, "posts": [], "profile": None},
    ]
    assert len(statements) == 3 and "truncated" not in reply["metadata"]
    preload = [
        posts | {"offset": 2},
        {"relation": "posts.user", "columns": ["age"]},
        profile | {"filters": [where("bio", "eq", "other")]},
    ]
    assert door.data("users/1", columns=["id"], preload=preload) == {
        "id": 1,
        "posts": [{"title": "a", "user": {"age": 18}}],
        "profile": None,
    }


@pytest.mark.parametrize("direction", ["asc", "desc"])
def test_a_cursor_is_the_key_of_the_row_at_the_edge(owned_site, direction):
    door, sort = Door(owned_site), [{"column": "age", "direction": direction}]
    whole = door.ids(sort=sort)
    assert whole == {"asc": [1, 2, 4, 3, 5], "desc": [3, 2, 4, 1, 5]}[direction]
    for place, key in enumerate(whole):
        assert (
            door.ids(sort=sort, limit=2, cursor_forward=str(key), cursor_backward="")
            == whole[place + 1 :][:2]
        )
        assert door.ids(sort=sort, limit=2, cursor_backward=key) == whole[:place][-2:]
    reply = door.send(sort=[{"column": "id"}], cursor_forward="3", filters=[where("age", "eq", 40)]).json()
    assert ([row["id"] for row in reply["data"]], reply["metadata"]["total"]) == ([4], 2)


def test_a_cache_tells_requests_apart_by_their_options(one_site):
    door = Door(one_site, QueryCache())
    asked = [
        {},
        {"offset": 1},
        {"cursor_forward": 2},
        {"cursor_forward": 3},
        *({"filters": [where("age", each, [18, 65])]} for each in ("between", "betweeninclusive")),
        *({"customOperators": [{"condition": f"age = {age}"}]} for age in (18, 65)),
        *({"preload": [{"relation": "posts", "limit": limit}]} for limit in (1, 2)),
    ]
    assert len({str(door.data(**options)) for options in asked}) == len(asked)


def test_one_row_or_many_are_created_updated_and_deleted(site):
    door = Door(site)
    assert door.data("users", "create", {"first_name": "Fay"}, columns=["id"]) == {"id": 6}
    assert door.ids("users", "create", [{"first_name": "Gus"}, {"first_name": "Hal"}]) == [7, 8]
    assert door.data("core/users/6", "update", {"age": 1})["age"] == 1
    assert door.data("users", "update", {"id": 6, "age": 2, "_request": "update"})["age"] == 2
    changes = [{"id": 7, "age": 3}, {"id": 8, "age": 4}]
    assert door.data("users", "update", changes, columns=["age"]) == [{"age": 3}, {"age": 4}]
    error = door.send("users", "update", [{"id": 7, "age": 9}, {"id": 8, "age": "old"}]).json()["error"]
    assert (error["code"], error["details"][0]["index"]) == ("validation_error", 1)
    assert door.data("users/7")["age"] == 3
    assert door.data("users/6", "delete") == {"deleted": 1}
    assert door.data("users", "delete", [7, {"id": 8}]) == {"deleted": 2}
    assert door.ids() == [1, 2, 3, 4, 5]


def test_a_graph_is_written_whole_or_not_at_all(owned_site):
    door = Door(owned_site)
    posts = [{"title": "First", "tags": [{"name": "tech"}, {"name": "code"}]}, {"title": "Second"}]
    made = door.data("users", "create", {"first_name": "John", "posts": posts, "profile": {"bio": "dev"}})
    assert ([len(each["tags"]) for each in made["posts"]], made["profile"]["user_id"]) == ([2, 0], 6)
    changes = [
        {"_request": "insert", "title": "New"},
        {"_request": "update", "id": 8, "title": "Changed"},
        {"_request": "delete", "id": 9},
        {"_request": "upsert", "title": "Newer"},
    ]
    door.refusal("users/6", "update", {"posts": [*changes, {"title": ""}]}, status=422)
    assert owned_site.count("post") == 9
    titles = [each["title"] for each in door.data("users/6", "update", {"posts": changes})["posts"]]
    assert titles == ["Changed", "New", "Newer"]
    assert door.data("posts", "create", {"title": "x", "user": {"first_name": "Kim"}})["user"]["id"] == 7
    assert door.data("posts/1", "update", {"user": {"id": 7}})["user_id"] == 7
    assert door.data("posts/2", "update", {"user": {"id": 7, "age": 5}})["user"]["age"] == 5
    door.refusal("posts", "create", {"title": "", "user": {"first_name": "Lee"}}, status=422)
    assert len(door.ids()) == 7


def test_a_write_keeps_every_digit_and_its_idempotency_key(owned_site):
    door = Door(owned_site, Idempotency())
    digits = "1234567890.12" if owned_site.is_sqlite else "12345678901234567890.12"
    body = f'{{"operation": "create", "data": {{"first_name": "x", "balance": {digits}}}}}'
    headers = {"Content-Type": "application/json", "Idempotency-Key": "once"}
    first, again = (door.client.post("/rs/users", content=body, headers=headers) for _ in range(2))
    assert (first.json()["data"]["balance"], again.json()) == (digits, first.json())
    assert again.headers["idempotent-replayed"] == "true"


def test_metadata_has_what_a_reply_could_have(one_site):
    door = Door(one_site)
    told = door.data("core/users", "meta")
    assert told == door.client.get("/rs/users").json()["data"]
    assert (told["schema"], told["table"], told["relations"]) == ("core", "user", ["posts", "profile"])
    columns = {each["name"]: each for each in told["columns"]}
    assert "secret" not in columns and columns["id"]["is_primary"] and columns["age"]["type"] == "integer"


def test_what_the_server_declares_can_be_named_without_any_sql(one_site):
    door = Door(one_site, plain=True)
    assert door.data(
        columns=["id"],
        computedColumns=[{"name": "is_adult"}],
        customOperators=[{"name": "is_adult"}],
        limit=1,
    ) == [{"id": 2, "is_adult": True}]
    assert "takes no SQL" in door.refusal(customOperators=[{"condition": "age > 1"}])
    assert "takes no SQL" in door.refusal(computedColumns=[{"name": "x", "expression": "age"}])
    assert "Batch()" in door.refusal("users", "create", [{"first_name": "x"}])
    assert "NestedWrites()" in door.refusal("users", "create", {"first_name": "x", "posts": [{"title": "y"}]})


def test_a_mistake_is_named_and_changes_nothing(one_site):
    door = Door(one_site)
    for options, said in [
        ({"columns": ["nmae"]}, "no field 'nmae'"),
        ({"filters": [where("agee", "eq", 1)]}, "did you mean 'age'"),
        ({"filters": [where("secret", "eq", 1)]}, "no filterable field"),
        ({"filters": [where("age", "equals", 1)]}, "no operator 'equals'"),
        ({"filters": [where("age", "between", [1])]}, "two values"),
        ({"filters": [where("age", "eq", {})]}, "not a valid value"),
        ({"filters": [where("age", "eq", 1)] * 33}, "at most 32"),
        ({"sort": [{"column": "email"}]}, "no sortable field"),
        ({"sort": [{"column": "age", "direction": "up"}]}, "options.sort.0.direction"),
        ({"preload": [{"relation": "post"}]}, "did you mean 'posts'"),
        ({"preload": [{"relation": "posts"}] * 2}, "twice"),
        ({"preload": [{"relation": "profile", "offset": 1}]}, "offset does not apply"),
        ({"limit": -1}, "options.limit"),
        ({"filter": []}, "did you mean 'filters'"),
        ({"cursor_forward": "99"}, "not the key"),
        ({"cursor_forward": "x"}, "not the key"),
        ({"cursor_forward": 1, "offset": 1}, "give one of"),
        ({"computedColumns": [{"name": "adult"}]}, "did you mean 'is_adult'"),
        ({"computedColumns": [{"name": "age", "expression": "1"}]}, "a name of its own"),
        ({"customOperators": [{"name": "age"}]}, "no condition"),
    ]:
        assert said in door.refusal(**options), options
    for operation in "update", "delete":
        assert "needs the row's key" in door.refusal("users", operation, {"age": 1})
        assert "only to a read" in door.refusal("users/5", operation, {}, filters=[where("age", "eq", 1)])
    for name in "secret", "nope":
        assert "has no column" in door.refusal("users/1", "update", {name: "x"})
    assert "has no column" in door.refusal("users/1", "update", {"posts": [{"titel": "x"}]})
    assert "_request" in door.refusal("users/1", "update", {"_request": "delete"})
    assert "needs data" in door.refusal("users", "create")
    assert "operation" in door.refusal("users", "drop")
    for path in "nothing", "other/users", "users/1/2", "users/_batch", "":
        door.refusal(path, status=404)
    assert door.client.post("/rs/users", json=[]).json()["error"]["code"] == "invalid_request"
    assert door.client.post("/rs/users", content="{}").status_code == 415
    assert door.ids(filters=[where("age", "eq", 1)]) == [] and len(door.ids()) == 5


def test_the_door_opens_only_to_the_models_that_it_is_given(one_site):
    door = Door(one_site, models=[Tag])
    assert door.data("tags") == [] and "no entity" in door.refusal("users", status=404)
    with pytest.raises(ConfigurationError, match="PostTag has no routes"):
        Door(one_site, models=[PostTag])


def test_options_hold_when_the_app_has_replaced_a_step_or_a_route(one_site):
    mfx, app = one_site.maniflex(Post, Profile, Tag), one_site.app()
    mfx.register(User).replace(Step.DESERIALIZE)(lambda ctx: None)
    app.get("/tags/stats")(lambda: {"data": "not a tag"})
    app.include_router(mfx.router)
    app.include_router(resolvespec_router(mfx), prefix="/rs")
    client = one_site.serve(app)
    one_site.add(*rows())
    body = {"operation": "read", "options": {"columns": ["id"], "filters": [where("age", "eq", 65)]}}
    assert client.post("/rs/users", json=body).json()["data"] == [{"id": 3}]
    assert client.post("/rs/tags/stats", json={"operation": "read"}).status_code == 404


def test_what_would_have_no_effect_is_refused(one_site):
    door = Door(one_site)

    def refusal(path, operation, **body):
        response = door.client.post(f"/rs/{path}", json={"operation": operation} | body)
        return error(response, 400)["message"]

    assert "different rows" in refusal("users/5", "read", id=4)
    assert "different rows" in refusal("users/5", "update", data={"id": 4, "age": 1})
    assert "different rows" in refusal("users/5", "delete", data={"id": 4})
    assert "different rows" in refusal("users", "delete", id=5, data=4)
    assert "takes no data" in refusal("users", "read", data={"id": 4})
    assert "gives no row" in refusal("users/5", "delete", options={"columns": ["nope"]})
    assert "no field 'nope'" in door.refusal(columns=["*", "nope"])
    assert "no field 'nope'" in door.refusal(preload=[{"relation": "posts", "columns": ["*", "nope"]}])
    assert "no sortable field" in door.refusal("users/1", sort=[{"column": "nope"}])
    for query in "page=2", "count=false":
        assert "in options" in door.refusal(f"users?{query}")
    assert door.client.post("/rs/users", json={"operation": "read", "id": []}).status_code == 404
    assert len(door.ids()) == 5
    agreed = {"operation": "update", "id": {"id": 5}, "data": {"id": "5", "age": 1}}
    assert data(door.client.post("/rs/users/5", json=agreed))["age"] == 1
    assert data(door.client.post("/rs/users", json=agreed))["id"] == 5


def test_the_preloads_of_one_row_share_the_limit_on_filters(one_site):
    preload = [
        {"relation": "posts", "filters": [where("title", "eq", "a")] * 20},
        {"relation": "profile", "filters": [where("bio", "eq", "a")] * 20},
    ]
    assert "at most 32" in Door(one_site).refusal("users/1", preload=preload)


def test_a_key_that_the_app_allows_is_no_unknown_column(one_site):
    door = Door(one_site, StrictKeys(allow=["captcha"]))
    assert door.data("users", "create", {"first_name": "Fay", "captcha": "x"})["id"] == 6


def test_a_parent_and_its_foreign_key_must_agree(owned_site):
    door = Door(owned_site)
    post = door.data("posts/1", preload=[{"relation": "user", "columns": ["id", "age"]}])
    assert door.data("posts/1", "update", post)["user_id"] == 1
    for parent in post["user"], {"id": 1}:
        assert "different rows" in door.refusal("posts/1", "update", {"user_id": 2, "user": parent})
    # The server sets a child's foreign key, so this parent would be left with no child.
    posts = [{"title": "x", "user": {"first_name": "Kim"}}]
    door.refusal("users/2", "update", {"posts": posts}, status=422)
    assert len(door.ids()) == 5


def test_a_parent_is_refused_if_the_foreign_key_is_not_the_clients_to_set(site):
    base = new_base()

    class Team(base, table=True):
        id: UUID = Field(default_factory=uuid4, primary_key=True)
        name: str

    class Player(base, table=True):
        id: int | None = Field(default=None, primary_key=True)
        name: str = ""
        team_id: Annotated[UUID | None, ReadOnly] = Field(default=None, foreign_key="team.id")
        team: Team | None = Relationship()

    client = site.serve(site.maniflex(Team, Player).use(NestedWrites()))
    site.add(team := Team(name="a"), Player(team_id=team.id))
    new = {"team": {"_request": "insert", "name": "b"}}
    assert bad_fields(client.post("/players", json=new)) == ["team"]
    assert bad_fields(client.patch("/players/1?select=name", json=new)) == ["team"]
    assert site.count("team") == 1
    own = {"team": {"_request": "update", "id": str(team.id), "name": "c"}}
    assert data(client.patch("/players/1", json=own))["team"]["name"] == "c"
