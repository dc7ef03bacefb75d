import pytest

from fastapi_maniflex import Limits
from tests.support.blog_models import MODELS, Post, Status
from tests.support.harness import column, data, error, recorded_statements


@pytest.fixture
def client(site):
    client = site.serve(site.maniflex(*MODELS))
    site.add(
        Post(title="50% off", views=10, status=Status.ARCHIVED, note="null"),
        Post(title="500 Éclairs", views=20, status=Status.PUBLISHED),
        Post(title="a_b, c:d\\", views=30, note="b"),
        Post(title="[a]*?", views=20, note="a"),
    )
    return client


FILTERS = {
    "views:eq:20": [2, 4],
    "views:neq:20": [1, 3],
    "views:ne:20": [1, 3],
    "views:gt:20": [3],
    "views:gte:20": [2, 3, 4],
    "views:lt:20": [1],
    "views:lte:20": [1, 2, 4],
    "views:between:10,20": [1, 2, 4],
    "views:in:10,30": [1, 3],
    "views:not_in:10,30": [2, 4],
    "status:in:draft,archived": [1, 3, 4],
    "note:is_null": [2],
    "note:not_null": [1, 3, 4],
    "note:neq:a": [1, 3],
    "note:eq:null": [1],
    "author_id:eq:null": [1, 2, 3, 4],
    "title:eq:": [],
    "title:eq:a_b, c:d\\": [3],
    "title:in:a_b\\, c:d\\\\,50% off": [1, 3],
    "title:like:50%": [1, 2],
    "title:like:50\\%%": [1],
    "title:like:%éclairs": [],
    "title:like:[a]*?": [4],
    "title:like:*": [],
    "title:like:%d\\": [3],
    "title:ilike:___ éCLAIRS": [2],
    "title:contains:%": [1],
    "title:contains:_": [3],
    "title:contains:éc": [2],
    "title:starts_with:A_": [3],
    "title:ends_with:\\": [3],
    "title:eq:' OR 1=1 --": [],
}


def test_every_operator(client):
    for text, expected in FILTERS.items():
        response = client.get("/posts", params={"filter": text})
        assert column(response, "id") == expected, text
        assert response.json()["meta"]["total"] == len(expected)


def test_groups_are_ored_within_and_anded_between(client):
    either = "filter[0]=views:eq:10&filter[0]=views:eq:20"
    assert column(client.get(f"/posts?{either}"), "id") == [1, 2, 4]
    assert column(client.get(f"/posts?{either}&filter=note:not_null"), "id") == [1, 4]
    assert column(client.get(f"/posts?{either}&filter[7]=id:eq:3&filter[7]=id:eq:4"), "id") == [4]


def test_order_is_total_with_nulls_last(client):
    orders = {
        "sort=views:desc": [3, 2, 4, 1],
        "sort=views:desc,id:desc": [3, 4, 2, 1],
        "sort=views&sort=id:DESC": [1, 4, 2, 3],
        "sort=note:asc": [4, 3, 1, 2],
        "sort=note:desc": [1, 3, 4, 2],
        "sort=status": [3, 4, 2, 1],
    }
    for query, expected in orders.items():
        assert column(client.get(f"/posts?{query}"), "id") == expected, query


def test_pages(client):
    second = client.get("/posts?page=2&limit=3").json()
    assert [row["id"] for row in second["data"]] == [4]
    assert second["meta"] == {"total": 4, "page": 2, "limit": 3, "pages": 2}
    beyond = client.get("/posts?page=1000000000&limit=999999999999999999999999").json()
    assert beyond == {"data": [], "meta": {"total": 4, "page": 10**9, "limit": 200, "pages": 1}}


def test_select(client):
    assert data(client.get("/posts?select=title, views&limit=1")) == [{"title": "50% off", "views": 10}]
    assert data(client.get("/posts/2?select=id&select=status")) == {"id": 2, "status": "published"}


REFUSALS = {
    "filter=titel:eq:x": "did you mean 'title'?",
    "filter=slug:eq:x": "no filterable field 'slug'",
    "filter=title:equals:x": "no operator 'equals'",
    "filter=title": "field:operator:value",
    "filter=": "field:operator:value",
    "filter=title:eq": "needs a value",
    "filter=views:in:": "needs a value",
    "filter=note:is_null:false": "takes no value",
    "filter=views:eq:many": "'many' is not a valid value for 'views'",
    "filter=views:in:1,x": "'x' is not a valid value",
    "filter=views:between:1": "exactly two values",
    f"filter=views:eq:{2**63}": "between",
    "filter=status:eq:DRAFT": "draft, published, archived",
    "filter=title:eq:%00": "NUL",
    "filter[x]=title:eq:x": "OR group",
    "filter=autor.name:eq:x": "did you mean 'author'?",
    "filter=author.password:eq:x": "no filterable field 'password'",
    "filter=author.mentor.mentor.mentor.name:eq:x": "more than 3 relations",
    "filter=title:contains:" + "x" * 1001: "1000 characters",
    "filter=views:in:" + ",".join(["1"] * 1001): "1000 values",
    "&".join(["filter=views:in:" + ",".join(["1"] * 1000)] * 6): "5000 values",
    "&".join(["filter=views:eq:1"] * 33): "32 filters",
    "sort=slug": "no sortable field",
    "sort=title:up": "field:asc or field:desc",
    "sort=tags.label": "many",
    "sort=" + ",".join(f"f{n}" for n in range(9)): "8 sort terms",
    "include=tag": "did you mean 'tags'?",
    "include=author.posts.author.posts": "more than 3 relations",
    "select=nope": "no field 'nope'",
    "select=author": "include=",
    "select=author.name": "needs include=author",
    "page=0": "1 or more",
    "page=-1": "1 or more",
    "page=" + "9" * 5000: "at most",
    "limit=²": "1 or more",
    "status=draft": "filter=status:eq:draft",
}


def test_a_bad_query_is_told_the_cause(one_site):
    client = one_site.serve(one_site.maniflex(*MODELS))
    for query, cause in REFUSALS.items():
        assert cause in error(client.get(f"/posts?{query}"), 400, "INVALID_QUERY")["message"], query[:80]
    error(client.delete("/posts/1?filter=views:eq:0"), 400)
    assert data(client.get("/posts?utm_source=mail")) == []


@pytest.mark.parametrize("site", ["owned"], indirect=True)
def test_the_largest_query_allowed_is_served(client):
    deep = [("filter[0]", "tags.posts.author.name:contains:x")] * 27
    lists = [("filter[0]", "comments.post.comments.created_at:in:" + ",".join(["0"] * 1000))] * 5
    sort = [("sort", f"author.mentor.mentor.name:{direction}") for direction in ("asc", "desc")]
    assert data(client.get("/posts", params=[*deep, *lists, *sort])) == []


def test_limits_are_configurable(one_site):
    client = one_site.serve(one_site.maniflex(*MODELS, limits=Limits(page_size=5, filters=1, includes=1)))
    assert client.get("/posts").json()["meta"]["limit"] == 5
    error(client.get("/posts?filter=views:eq:1&filter=views:eq:2"), 400)
    error(client.get("/posts?include=author.mentor"), 400)


def test_count_false_skips_the_total(owned_site):
    client = owned_site.serve(owned_site.maniflex(Post))
    owned_site.add(*(Post(title=title) for title in "abcd"))
    with recorded_statements() as statements:
        pages = [client.get(f"/posts?count=false&limit=2&page={page}") for page in (1, 2, 3)]
    assert [column(page, "title") for page in pages] == [["a", "b"], ["c", "d"], []]
    assert [page.json()["meta"] for page in pages] == [
        {"page": n, "limit": 2, "has_more": n == 1} for n in (1, 2, 3)
    ]
    assert ["count(" in statement for statement in statements] == [False] * 3
    error(client.get("/posts?count=maybe"), 400)


@pytest.mark.parametrize(
    ("query", "advice"), [("offset=20", "use page"), ("skip=20", "use page"), ("sort=-title", "'title:desc'")]
)
def test_another_apis_habit_is_answered_with_ours(one_site, query, advice):
    client = one_site.serve(one_site.maniflex(*MODELS))
    assert advice in error(client.get(f"/posts?{query}"), 400)["message"]
