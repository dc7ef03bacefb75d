import inspect
from typing import Annotated
from uuid import UUID

import pytest
from fastapi import Depends
from sqlalchemy import JSON
from sqlmodel import Field, Relationship, SQLModel

import fastapi_maniflex
from fastapi_maniflex import (
    ConfigurationError,
    DeletionMark,
    Filterable,
    Hidden,
    Limits,
    Maniflex,
    Model,
    Operation,
    Public,
    ReadOnly,
    Restore,
    SoftDelete,
    SoftDeleteFlag,
    Sortable,
    Step,
    WriteOnly,
)
from tests.support.blog_models import Author, Comment, Post, Tag
from tests.support.harness import by_headers, created, new_base


async def hook(ctx):
    pass


def problems_of(site, mfx):
    with pytest.raises(ConfigurationError) as failure:
        site.serve(mfx)
    return failure.value.problems


def test_every_problem_is_reported_together_before_any_table_is_made(one_site):
    class Broken(new_base(), SoftDelete, SoftDeleteFlag, table=True):
        id: int | None = Field(default=None, primary_key=True)
        secret: Annotated[str, Hidden, Filterable] = ""
        both: Annotated[str, ReadOnly, WriteOnly] = ""
        tags: Annotated[list[str], Sortable] = Field(sa_type=JSON)
        needed: Annotated[str, ReadOnly]
        twin: str = Field(alias="tags")

    class NoTable(SQLModel):
        pass

    mfx = one_site.maniflex(Broken, NoTable, Author, Author)
    posts = mfx.register(
        Post,
        fields={"titel": [Filterable], "note": ["sortable"], "views": [DeletionMark]},
        operations=["lsit", "read"],
    )
    tags = mfx.register(Tag, path="/posts").use(Restore(), Restore)
    posts.before(Step.SERVICE, operations=[Operation.CREATE])(hook)
    posts.before("servise")(hook)
    mfx.before(Step.DB, models=[Comment])(hook)
    mfx.before(Step.DB)(lambda: None)
    posts.router.get("/{number}")(lambda number: number)
    assert tags.model is Tag

    expected = [
        "Broken.secret: filtering or sorting would reveal",
        "Broken.both: it is both ReadOnly and WriteOnly",
        "Broken.tags: a json column has no order",
        "Broken.needed: it is required, but clients may not send it",
        "Broken: two fields are called 'tags'",
        "both mark deletion",
        "NoTable is not a table",
        "Author is registered twice",
        "Post: fields= names no field 'titel'; did you mean 'title'?",
        "Post.note: 'sortable' in fields= is not a marker",
        "Post.views: DeletionMark needs",
        "Post: there is no Operation 'lsit'; did you mean 'list'?",
        "Post: two routes serve GET /posts/{id}",
        "Tag: Post already has the path /posts",
        "Tag: Restore needs soft delete",
        "Write Restore()",
        "Hook hook would never run",
        "there is no Step 'servise'; did you mean 'service'?",
        "models= has Comment, which is not a registered class",
        "must take ctx as its first parameter",
    ]
    problems = problems_of(one_site, mfx)
    assert [text for text in expected if not any(text in problem for problem in problems)] == []
    assert len(problems) == len(expected)
    assert one_site.sql("SELECT name FROM sqlite_master") == []


def test_a_relationship_to_a_class_that_does_not_exist(one_site):
    class Orphan(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        friends: list["Nobody"] = Relationship()  # noqa: F821

    assert "Nobody" in problems_of(one_site, one_site.maniflex(Orphan))[0]


def test_a_required_protected_field_is_fine_when_a_hook_sets_it(one_site):
    class Slugged(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        slug: Annotated[str, ReadOnly]

    mfx = one_site.maniflex(Slugged)
    mfx.before(Step.SERVICE)(lambda ctx: ctx.body.update(slug="made"))
    assert created(one_site.serve(mfx).post("/sluggeds", json={}))["slug"] == "made"


def test_auto_migrate_needs_an_engine(one_site):
    assert "auto_migrate" in problems_of(one_site, Maniflex(session=lambda: None, auto_migrate=True))[0]


def test_declarations_after_start_up_raise(one_site):
    mfx = one_site.maniflex()
    posts = mfx.register(Post)
    one_site.serve(mfx)
    for late in (
        lambda: mfx.register(Tag),
        lambda: posts.before(Step.DB)(hook),
        lambda: posts.use(Restore()),
        mfx.use,
    ):
        with pytest.raises(ConfigurationError, match="after the app had started"):
            late()


def test_a_limit_must_be_positive():
    with pytest.raises(ConfigurationError, match="page_size"):
        Limits(page_size=0)


PLURALS = {
    "Hero": "heroes",
    "Photo": "photos",
    "BlogPost": "blog_posts",
    "Category": "categories",
    "Day": "days",
    "Analysis": "analyses",
    "Status": "statuses",
    "Address": "addresses",
    "Box": "boxes",
    "Match": "matches",
    "Quiz": "quizzes",
    "Shelf": "shelves",
    "SalesPerson": "sales_people",
    "Human": "humans",
    "Child": "children",
    "Criteria": "criteria",
    "PDFAsImage": "pdf_as_images",
    "Chassis": "chassis",
    "ShortURLs": "short_urls",
    "UserIDsMap": "user_ids_maps",
    "SKUsImport": "skus_imports",
    "APIUsage": "api_usages",
    "Settings": "settings",
    "Series": "series",
    "Staff": "staff",
    "APIKey": "api_keys",
    "OAuth2Token": "o_auth2_tokens",
}


def test_table_names_and_paths_are_frozen(one_site):
    base, mfx = new_base(), one_site.maniflex()
    for name, plural in PLURALS.items():
        cls = type(Model)(name, (base, Model), {"__module__": __name__}, table=True)
        assert (cls.__table__.name, mfx.register(cls).router.prefix) == (plural, f"/{plural}")


def test_the_public_names_are_sorted_and_complete():
    public = [name for name in vars(fastapi_maniflex) if not name.startswith("_")]
    modules = [name for name in public if inspect.ismodule(getattr(fastapi_maniflex, name))]
    assert sorted(set(public) - set(modules)) == fastapi_maniflex.__all__


def test_a_rule_for_one_row_does_not_decide_the_list_by_accident(one_site):
    mfx = one_site.maniflex(auth=by_headers)
    mfx.register(Tag, access={Operation.READ: Public})
    mfx.register(Author, access={Operation.READ: Public, Operation.LIST: Public})
    (problem,) = problems_of(one_site, mfx)
    assert problem.startswith("Tag: in access=, Operation.READ may or may not")


@pytest.mark.parametrize(
    ("target", "problem"),
    [
        ("customer.id", "table 'customer'; did you mean 'customers'?"),
        ("customers.idd", "column 'customers.idd'; did you mean 'id'?"),
    ],
)
def test_a_misspelt_foreign_key_is_one_problem(one_site, target, problem):
    base = new_base()

    class Customer(base, Model, table=True):
        invoices: list["Invoice"] = Relationship()

    class Invoice(base, Model, table=True):
        customer_id: UUID = Field(foreign_key=target)

    assert list(problems_of(one_site, one_site.maniflex(Customer, Invoice))) == [
        f"Invoice.customer_id refers to an unknown {problem}"
    ]
    # Or every later test that configures the mappers would meet it.
    base._sa_registry.dispose()


def test_an_override_that_is_a_bare_hook_is_named(one_site):
    mfx = one_site.maniflex()
    tags, app = mfx.register(Tag), one_site.app(mfx)
    app.dependency_overrides[tags.steps.service] = hook
    assert list(problems_of(one_site, app)) == [
        "Tag: the override of steps.service takes ctx. Wrap it in as_step(...)"
    ]


def test_an_override_may_call_a_dependency_ctx(one_site):
    def provide(ctx: Annotated[str, Depends(lambda: "own")]):
        async def service(context):
            seen.append(ctx)

        return service

    seen, mfx = [], one_site.maniflex()
    tags, app = mfx.register(Tag), one_site.app(mfx)
    app.dependency_overrides[tags.steps.service] = provide
    assert one_site.serve(app).get("/tags").status_code == 200
    assert seen == ["own"]


def test_a_singleton_has_no_list_to_be_in_doubt_about(one_site):
    class Banner(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)

    mfx = one_site.maniflex(auth=lambda: None)
    mfx.register(Banner, singleton=True, path="/banner", access={Operation.READ: Public})
    assert one_site.serve(mfx).get("/banner").status_code == 200
