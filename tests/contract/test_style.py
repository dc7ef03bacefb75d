"""`Style` and `RouteOptions`: the app's own conventions on the wire, and in OpenAPI."""

from decimal import Decimal
from enum import StrEnum
from typing import Annotated

import pytest
from fastapi import APIRouter, Depends, Header, HTTPException
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from sqlalchemy.exc import IntegrityError
from sqlmodel import Field, Relationship
from starlette.exceptions import HTTPException as StarletteHTTPException

from fastapi_maniflex import (
    Aggregate,
    ApiError,
    Batch,
    ConfigurationError,
    Export,
    Filterable,
    HasRole,
    History,
    Idempotency,
    QueryCache,
    ReadableBy,
    Restore,
    RouteOptions,
    SoftDelete,
    Sortable,
    Step,
    Style,
    Through,
)
from fastapi_maniflex.admin import admin_router
from fastapi_maniflex.events import MemoryBus
from fastapi_maniflex.realtime import realtime_router
from fastapi_maniflex.resolvespec import resolvespec_router
from tests.support.harness import by_headers, column, created, data, error, new_base
from tests.support.openapi import conforming, parameters_of

Base = new_base()


class Status(StrEnum):
    open = "open"
    done = "done"


class Board(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: Annotated[str, Filterable] = "b"
    owner: str = "ann"
    org: str = "a"


class Task(Base, table=True):
    id: Annotated[int | None, Filterable, Sortable] = Field(default=None, primary_key=True)
    title: Annotated[str, Filterable] = Field(unique=True, max_length=9)
    status: Annotated[Status, Filterable] = Status.open
    price: Annotated[Decimal, Filterable, Sortable] = Field(default=0, max_digits=9, decimal_places=2)
    page: Annotated[int | None, Filterable] = None
    cost: Annotated[int, ReadableBy(HasRole("admin"))] = 0
    board_id: int | None = Field(default=None, foreign_key="board.id")
    board: Board | None = Relationship()


def serve(site, *features, app=None, **options):
    mfx = site.maniflex(Board, auth=by_headers)
    tasks = mfx.register(Task, **options).use(*features)
    app = app or site.app()
    app.include_router(mfx.router)
    return tasks, app, mfx


def add_tasks(site):
    site.add(Board(id=1, name="home"))
    site.add(*(Task(title=f"t{n}", price=n, status="done" if n > 3 else "open") for n in range(1, 5)))
    site.add(Task(title="t5", price=5, page=2, board_id=1))


def test_without_the_envelope_every_route_sends_its_bare_data(site):
    features = Style(envelope=False), Batch(), History(), Aggregate(), QueryCache(), Idempotency()
    tasks, app, _ = serve(site, *features, cursor_field="id")

    @tasks.action("/{id}/copy", method="GET")
    def copy(ctx) -> list[Task]:
        return [ctx.stored]

    client = conforming(site.serve(app))
    add_tasks(site)
    task, again = (
        client.post("/tasks", json={"title": "new"}, headers={"Idempotency-Key": "1"}) for _ in "12"
    )
    assert (
        task.json() == again.json() == client.get("/tasks/6").json() == client.get("/tasks/6/copy").json()[0]
    )
    for _ in "miss", "hit":
        page = client.get("/tasks?limit=2")
        assert ([row["id"] for row in page.json()], page.headers["x-total-count"]) == ([1, 2], "6")
    cursor = client.get("/tasks?limit=5&cursor=").headers["x-next-cursor"]
    last = client.get("/tasks", params={"cursor": cursor})
    assert (last.json(), last.headers["x-has-more"]) == ([task.json()], "false")
    assert client.patch("/tasks/_batch", json={"items": [{"id": 6}]}).json() == [task.json()]
    assert client.get("/tasks/6/history").json()[0]["operation"] == "create"
    assert client.get('/tasks/aggregate?spec={"select":[{"op":"count"}]}').json() == [{"count": 6}]
    assert data(client.get("/boards/1"))["name"] == "home"


def test_detail_errors_reach_the_apps_own_handlers(one_site):
    tasks, app, _ = serve(one_site, Style(errors="detail"), Batch())

    class Unpaid(Exception):
        pass

    @tasks.before(Step.SERVICE, operations=["create"])
    def refuse(ctx):
        errors = {"teapot": HTTPException(418, {"why": [1]}, {"X-Why": "tea"}), "unpaid": Unpaid()}
        errors |= {"api": ApiError(402, "QUOTA", "no more"), "bug": ZeroDivisionError()}
        if error := errors.get(ctx.body["title"]):
            raise error

    app.add_exception_handler(Unpaid, lambda request, error: JSONResponse("pay", 402))
    client = one_site.serve(app)

    def post(title):
        response = client.post("/tasks", json={"title": title})
        return response.status_code, response.json()

    assert post("teapot") == (418, {"detail": {"why": [1]}})
    assert post("unpaid") == (402, "pay")
    assert post("api") == (402, {"detail": "no more"})
    assert [post("a"), post("a")][1] == (409, {"detail": "a row with the same title already exists"})
    with pytest.raises(ZeroDivisionError):
        post("bug")
    for response, location in [
        (client.post("/tasks", json={"title": "far too long"}), ["body", "title"]),
        (client.post("/tasks", json={"title": "b", "board_id": 9}), ["body", "board_id"]),
        (client.post("/tasks/_batch", json={"items": [{}]}), ["body", "items", 0, "title"]),
        (client.get("/tasks?filter=x:eq:1"), ["query"]),
    ]:
        assert (response.status_code, response.json()["detail"][0]["loc"]) == (422, location)
    error(client.get("/boards/9"), 404)


def test_the_apps_handlers_for_fastapis_exceptions_render_the_librarys_errors(one_site):
    _, app, mfx = serve(one_site, Style(errors="detail", update_method="PUT", trailing_slash=True))
    app.include_router(resolvespec_router(mfx), prefix="/rs")
    for cls, status in (StarletteHTTPException, 410), (RequestValidationError, 400), (IntegrityError, 423):
        app.add_exception_handler(cls, lambda request, error, status=status: JSONResponse("mine", status))
    client = one_site.serve(app)
    responses = [
        client.get("/tasks/1"),
        *(client.post("/tasks/", json=body) for body in ({}, {"title": "a"}, {"title": "a"})),
    ]
    assert [response.status_code for response in responses] == [410, 400, 201, 423]
    # An adapter keeps its own format, and finds the routes.
    assert client.post("/rs/tasks/1", json={"operation": "update", "data": {"title": "b"}}).json()["success"]
    assert client.post("/rs/tasks", json={"operation": "read"}).json()["data"][0]["title"] == "b"
    assert client.post("/rs/tasks/9", json={"operation": "read"}).status_code == 404


def test_an_update_may_have_both_methods(one_site):
    app = one_site.app(generate_unique_id_function=lambda route: route.name)
    _, app, _ = serve(one_site, Style(update_method=["PUT", "PATCH"]), app=app)
    client = conforming(one_site.serve(app))
    add_tasks(one_site)
    assert data(client.put("/tasks/1", json={"page": 1}))["title"] == "t1"
    assert data(client.patch("/tasks/1", json={"title": "x"}))["page"] == 1
    assert client.options("/tasks/1").headers["allow"] == "DELETE, GET, HEAD, OPTIONS, PATCH, PUT"
    methods = app.openapi()["paths"]["/tasks/{id}"]
    assert [methods[name]["operationId"] for name in ("put", "patch")] == ["update_task", "update_task_patch"]


def test_paging_by_offset(one_site):
    client = conforming(one_site.serve(serve(one_site, Style(offset_param="skip"))[1]))
    add_tasks(one_site)
    page = client.get("/tasks?skip=3&limit=1")
    assert (column(page, "id"), page.json()["meta"]) == ([4], {"total": 5, "skip": 3, "limit": 1})
    assert data(client.get(f"/tasks?skip={'9' * 30}")) == []
    for query in "page=2", "offset=1", "skip=-1":
        error(client.get(f"/tasks?{query}"), 400)
    assert parameters_of(client, "/tasks").keys() & {"skip", "page"} == {"skip"}


@pytest.mark.parametrize(
    ("query", "ids"),
    [
        ("status=done", [4]),
        ("price__gte=4&status=open", [5]),
        ("id__in=1&id__in=3&sort=id:desc", [3, 1]),
        ("price__between=2&price__between=3", [2, 3]),
        ("title__in=t1,t2", []),
        ("page__eq=2", [5]),
        ("page__is_null=false", [5]),
        ("board.name__contains=OM&include=board", [5]),
        ("page=2&limit=4", [5]),
    ],
)
def test_typed_filters_are_parameters_of_their_own(owned_site, query, ids):
    client = conforming(owned_site.serve(serve(owned_site, Style(typed=True))[1]))
    add_tasks(owned_site)
    assert column(client.get(f"/tasks?{query}"), "id") == ids
    assert {pair.partition("=")[0] for pair in query.split("&")} <= parameters_of(client, "/tasks").keys()


def test_a_typed_contract_is_exact(one_site):
    def version(api: str = ""):
        pass

    _, app, _ = serve(
        one_site, Style(typed=True), Export(), cursor_field="id", dependencies=[Depends(version)]
    )
    client = conforming(one_site.serve(app))
    add_tasks(one_site)
    assert "did you mean 'status'" in error(client.get("/tasks?stauts=open"), 400)["message"]
    for query in (
        "?select=id",
        "/1?select=id",
        "?count=false",
        "?cost=0",
        "?id=x",
        "?id=1&id=2",
        "?status__gt=open",
    ):
        error(client.get(f"/tasks{query}"), 400)
    assert client.get("/tasks?cursor=&limit=1&api=1").json()["meta"]["total"] == 5
    assert client.get("/tasks/export?status=done&select=title").text.split()[1:] == ["t4"]
    parameters = parameters_of(client, "/tasks")
    assert not parameters.keys() & {"filter", "select", "count", "title__is_null"}
    assert parameters["status__in"]["items"]["enum"] == ["open", "done"]
    assert parameters["include"]["items"]["enum"] == ["board"]
    assert "price:desc" in parameters["sort"]["items"]["enum"]
    schemas = app.openapi()["components"]["schemas"]
    assert schemas["TaskRecord"]["required"] == ["id", "title", "status", "price", "page", "board_id"]
    assert set(schemas["ManiflexCountedPageMeta"]["required"]) == {"total", "limit"}


def test_route_options_reach_fastapis_route(one_site):
    options = {"summary": "All", "tags": ["work"], "operation_id": "all", "deprecated": True}
    _, app, mfx = serve(
        one_site,
        RouteOptions("list", **options, responses={418: {"description": "Tea"}}),
        RouteOptions("read", name="one_task", include_in_schema=False),
        RouteOptions("update", status_code=204),
        RouteOptions("delete", response_body=lambda ctx: {"gone": ctx.result.title}, status_code=202),
        Batch(),
    )
    mfx.use(RouteOptions("create", status_code=200), RouteOptions("update", status_code=202))
    client = conforming(one_site.serve(app))
    assert [data(client.post(path, json={"title": "a"}))["id"] for path in ("/tasks", "/boards")] == [1, 1]
    assert [client.patch(path, json={}).status_code for path in ("/tasks/1", "/boards/1")] == [204, 202]
    assert data(client.patch("/tasks/_batch", json={"items": [{"id": 1}]}))[0]["title"] == "a"
    deleted = client.delete("/tasks/1")
    assert (deleted.status_code, deleted.json()) == (202, {"gone": "a"})
    paths = app.openapi()["paths"]
    listing = paths["/tasks"]["get"]
    assert [listing[key] for key in ("summary", "tags", "operationId", "deprecated")] == list(
        options.values()
    )
    assert (listing["responses"]["418"], "get" in paths["/tasks/{id}"]) == ({"description": "Tea"}, False)
    assert app.url_path_for("one_task", id=1) == "/tasks/1"


def test_a_routes_dependencies_guard_every_way_to_its_operation(one_site):
    def admins_only(x_role: Annotated[str, Header()] = ""):
        if x_role != "admin":
            raise HTTPException(403)

    mfx = one_site.maniflex(Task).use(Batch(), Export(), Restore())
    mfx.register(Board).use(RouteOptions(["list", "read", "delete"], dependencies=[Depends(admins_only)]))
    client = one_site.serve(mfx)
    add_tasks(one_site)
    requests = [
        *(("GET", path, None) for path in ("/boards", "/boards/export", "/tasks?include=board")),
        ("DELETE", "/boards/_batch", {"ids": [1]}),
        ("POST", "/boards/1/restore", None),
    ]
    created(client.post("/boards", json={}))
    for method, path, body in requests:
        error(client.request(method, path, json=body), 403)
        assert client.request(method, path, json=body, headers={"X-Role": "admin"}).is_success


def test_403_is_only_for_a_live_row_of_another_owner_in_the_same_tenant(site):
    mfx = site.maniflex(auth=by_headers)
    mfx.use(RouteOptions(["read", "update", "delete"], forbidden=True, not_found="No such thing"))
    mfx.register(Board, owner_field="owner", tenant_field="org")
    mfx.register(Task, scope=Through("board"))
    client = site.serve(mfx)
    add_tasks(site)
    for method in "GET", "PATCH", "DELETE":
        for path in "/boards/1", "/tasks/5":
            error(client.request(method, path, json={}, headers={"X-User": "bo"}), 403)
            other_tenant = client.request(method, path, json={}, headers={"X-Org": "b"})
            assert error(other_tenant, 404)["message"] == "No such thing"
    assert client.delete("/boards/1").status_code == 204
    for path in "/boards/1", "/boards/2", "/boards/x":
        error(client.get(path, headers={"X-User": "bo"}), 404)


def test_a_route_has_a_tag_and_the_apps_own_tags_stay_as_they_are(one_site):
    app = one_site.app(
        generate_unique_id_function=lambda route: "-".join([route.tags[0], *route.tags[1:], route.name])
    )
    mfx = one_site.maniflex()
    outer = APIRouter(tags=["mine"])
    outer.include_router(mfx.register(Board).router)
    app.include_router(outer)
    app.include_router(mfx.register(Task).router)
    for router in (
        admin_router(mfx, auth=by_headers),
        resolvespec_router(mfx),
        realtime_router(mfx, MemoryBus()),
    ):
        app.include_router(router, prefix="/more")
    paths = one_site.serve(app).get("/openapi.json").json()["paths"]
    found = [
        (paths[path]["get"]["tags"], paths[path]["get"]["operationId"]) for path in ("/boards", "/tasks")
    ]
    assert found == [(["mine"], "mine-list_boards"), (["Task"], "Task-list_tasks")]


@pytest.mark.parametrize(
    ("feature", "problem"),
    [
        (lambda: Style(errors="plain"), "Choose"),
        (lambda: Style(update_method="POST"), "Choose"),
        (lambda: Style(offset_param="limit"), "not usable"),
        (lambda: RouteOptions("read", sumary="x"), "did you mean 'summary'"),
        (lambda: RouteOptions("reed", summary="x"), "no route 'reed'; did you mean 'read'"),
        (lambda: RouteOptions("list", response_body={}), "applies only to delete"),
        (lambda: RouteOptions("delete", response_body={}, status_code=204), "allows no response_body"),
        (lambda: RouteOptions(["list", "read"], name="x"), "cannot share a name"),
        (lambda: RouteOptions("read", forbidden=True), "Add owner_field="),
    ],
)
def test_a_mistake_is_refused(one_site, feature, problem):
    with pytest.raises(ConfigurationError, match=problem):
        one_site.serve(serve(one_site, feature())[1])
