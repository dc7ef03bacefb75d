import time
from typing import Annotated
from unittest import mock

import httpx2
import pytest
from sqlalchemy import JSON
from sqlmodel import Field

from fastapi_maniflex import (
    ApiError,
    Batch,
    ConfigurationError,
    Files,
    HasRole,
    Idempotency,
    Immutable,
    ReadableBy,
    ReadOnly,
    SoftDelete,
    Step,
    Upload,
)
from fastapi_maniflex.storage import LocalStorage, S3Storage
from tests.support.harness import bad_fields, by_headers, created, data, error, new_base

Base = new_base()
PNG = b"\x89PNG\r\n\x1a\n" + bytes(range(92))


class Folder(Base, table=True):
    id: int = Field(primary_key=True)


class Doc(Base, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str = "a"
    title: str | None = Field(default=None, unique=True)
    pages: int = 1
    tags: list[str] | None = Field(default=None, sa_type=JSON)
    cover: Annotated[str | None, Upload(max_size="1KB", accept="image/*")] = None
    body: Annotated[str | None, Upload()] = Field(default=None, max_length=60)
    signed: Annotated[str | None, Upload(url="signed", expires=60)] = None
    public: Annotated[str | None, Upload(url="public", auto_delete=False)] = None
    fixed: Annotated[str | None, Upload(), Immutable] = None
    stamp: Annotated[str | None, Upload(), ReadOnly] = None
    payslip: Annotated[str | None, Upload(), ReadableBy(HasRole("boss"))] = None


class Scan(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    folder_id: int = Field(foreign_key="folder.id", ondelete="CASCADE")
    image: Annotated[str, Upload()]


def serve(site, storage, *features, prepare=lambda docs: None, **options):
    mfx = site.maniflex(Folder, Scan, auth=by_headers, storage=storage).use(*features)
    prepare(mfx.register(Doc, tenant_field="org", **options))
    app = site.app()
    app.include_router(mfx.router, prefix="/api")
    client = site.serve(app)
    client.base_url = client.base_url.join("/api")
    return client


@pytest.fixture
def disk(tmp_path):
    folder = tmp_path / "files"
    return LocalStorage(folder), lambda: sorted(each.name for each in folder.glob("uploads/*/[!.]*"))


def image(name="a.png", content=PNG, kind="image/png"):
    return (name, content, kind)


def fetch(client, url, **options):
    """An address that needs no login."""
    if url.startswith("http"):
        return httpx2.get(url, trust_env=False, **options)
    return client.get(f"http://testserver{url}", **options)


def test_a_file_lives_as_long_as_its_place_in_a_row(site, shelf):
    (storage, names), form = shelf, {"title": "t", "pages": "", "tags": ["a", "b"], "body": ""}
    client = serve(site, storage)
    doc = created(client.post("/docs", data=form, files={"cover": image(), "public": image("kept.png")}))
    assert (doc["pages"], doc["tags"], doc["body"], doc["cover"].endswith("/a.png")) == (
        1,
        ["a", "b"],
        None,
        True,
    )
    assert data(client.patch("/docs/1", json={"title": "u"}))["cover"] == doc["cover"]
    assert client.get("/docs/1/cover").content == PNG
    client.patch(
        "/docs/1", data={"tags": '["c"]'}, files={"cover": image("b.png"), "body": image("x" * 99 + ".png")}
    )
    assert names() == ["b.png", "kept.png", "x" * 15 + ".png"]
    client.patch("/docs/1", json={"body": None})
    error(client.get("/docs/1/body"), 404, "FILE_NOT_SET")
    client.delete("/docs/1")
    assert names() == ["kept.png"]


def test_a_write_whose_select_leaves_out_the_file_keeps_it(one_site, disk):
    client = serve(one_site, disk[0])
    assert created(client.post("/docs?select=id", files={"cover": image()})) == {"id": 1}
    assert client.get("/docs/1/cover").content == PNG
    assert data(client.patch("/docs/1?select=title", json={"title": "t"})) == {"title": "t"}
    assert client.get("/docs/1/cover").content == PNG


def test_a_download_is_documented_with_any_type_of_file(one_site, disk):
    paths = serve(one_site, disk[0]).app.openapi()["paths"]
    replies = paths["/api/docs/{id}/cover"]["get"]["responses"]
    assert "*/*" in replies["200"]["content"]
    assert replies["206"]["content"] == replies["200"]["content"]


def test_a_failed_write_keeps_the_old_file_and_drops_the_new(owned_site, shelf):
    def prepare(docs):
        @docs.after(Step.DB)
        async def refuse(ctx):
            if ctx.body.get("pages") == 13:
                raise ApiError(400, "UNLUCKY", "no")

    client = serve(owned_site, shelf[0], prepare=prepare)
    client.post("/docs", json={"title": "taken"})
    client.post(
        "/docs", files={"cover": image("old.png"), "fixed": image("fixed.png"), "stamp": image("stamp.png")}
    )
    for url, form, status in [
        ("/docs/2", {"title": "taken"}, 409),
        ("/docs/2", {"pages": "x"}, 422),
        ("/docs/2", {"pages": "13"}, 400),
        ("/docs/9", {}, 404),
    ]:
        error(client.patch(url, data=form, files={"cover": image("new.png")}), status)
    assert bad_fields(client.patch("/docs/2", files={"fixed": image()})) == ["fixed"]
    assert (shelf[1](), client.get("/docs/2/cover").content) == (["fixed.png", "old.png"], PNG)


def test_a_soft_delete_keeps_a_file_and_a_cascade_removes_it(owned_site, disk):
    client = serve(owned_site, disk[0])
    owned_site.add(Folder(id=1))
    for name in "a.png", "b.png":
        created(client.post("/scans", data={"folder_id": "1"}, files={"image": image(name)}))
    client.delete("/scans/1")
    error(client.get("/scans/1/image"), 404, "NOT_FOUND")
    assert disk[1]() == ["a.png", "b.png"]
    assert (client.delete("/folders/1").status_code, disk[1]()) == (204, [])


def test_a_bad_upload_is_refused_with_its_cause_and_leaves_nothing(one_site, disk):
    client = serve(one_site, disk[0])
    for files, status, code in [
        ({"body": image(), "cover": image(content=b"x" * 1025)}, 413, "FILE_TOO_LARGE"),
        ({"cover": image(kind="text/html")}, 415, "FILE_TYPE_NOT_ALLOWED"),
        ({"cover": image(content=b"unknown", kind="application/octet-stream")}, 415, "FILE_TYPE_NOT_ALLOWED"),
        ({"title": image()}, 422, "VALIDATION_FAILED"),
        ({"body": image(), "file": image()}, 422, "VALIDATION_FAILED"),
        ([("cover", image()), ("cover", image())], 422, "VALIDATION_FAILED"),
        ({"other": image(content=b"x" * 5_000_000)}, 413, "BODY_TOO_LARGE"),
        ([(f"n{n}", (None, "x")) for n in range(1_001)], 400, "INVALID_MULTIPART"),
        ({"title": (None, b"\xff")}, 422, "VALIDATION_FAILED"),
    ]:
        error(client.post("/docs", files=files), status, code)
    whole = b'--b\r\nContent-Disposition: form-data; name="body"; filename="a"\r\n\r\nabc\r\n--b--\r\n'
    for body, kind, cause in (
        (whole[:-12], "; boundary=b", "cut short"),
        (whole, "", "no boundary"),
        (b"--b\r\n\0\r\n", "; boundary=b", "malformed"),
    ):
        assert (
            cause
            in error(
                client.post("/docs", content=body, headers={"Content-Type": f"multipart/form-data{kind}"}),
                400,
            )["message"]
        )
    error(
        client.post(
            "/docs",
            content=whole,
            headers={"Content-Type": "multipart/form-data; boundary=b", "Content-Length": str(10**12)},
        ),
        413,
    )
    assert (disk[1](), one_site.count("doc")) == ([], 0)
    created(client.post("/docs", files={"cover": image("no extension", kind="application/octet-stream")}))
    assert client.get("/docs/1/cover").headers["Content-Type"] == "image/png"


def test_a_browser_runs_nothing_in_a_file(one_site, disk):
    client = serve(one_site, disk[0])
    for key, (kind, shown) in enumerate(
        {"image/svg+xml": "attachment", "text/html": "attachment", "image/png": "inline"}.items(), start=1
    ):
        client.post("/docs", files={"body": ("../é;\u202e.svg", b"<script>", kind)})
        headers = client.get(f"/docs/{key}/body").headers
        assert (headers["Content-Type"], headers["X-Content-Type-Options"]) == (kind, "nosniff")
        assert (
            headers["Content-Disposition"] == f"{shown}; filename=\"__.svg\"; filename*=UTF-8''%C3%A9%3B.svg"
        )


def test_a_download_takes_ranges_and_conditions(one_site, shelf):
    client = serve(one_site, shelf[0], optimistic_lock=True)
    client.post("/docs", files={"cover": image()})
    tag = client.head("/docs/1/cover").headers["ETag"]
    for span, status, content in [
        ("2-4", 206, PNG[2:5]),
        ("98-", 206, PNG[98:]),
        ("-3", 206, PNG[-3:]),
        ("90-999", 206, PNG[90:]),
        ("1-2,5-6", 200, PNG),
        ("5-2", 200, PNG),
    ]:
        response = client.get("/docs/1/cover", headers={"Range": f"bytes={span}", "If-Range": tag})
        assert (response.status_code, response.content) == (status, content)
    assert (
        client.get("/docs/1/cover", headers={"Range": "bytes=2-4"}).headers["Content-Range"]
        == "bytes 2-4/100"
    )
    assert client.get("/docs/1/cover", headers={"Range": "bytes=2-4", "If-Range": '"old"'}).status_code == 200
    assert client.get("/docs/1/cover", headers={"If-None-Match": tag}).status_code == 304
    error(client.get("/docs/1/cover", headers={"Range": "bytes=100-"}), 416)
    shelf[0].delete(data(client.get("/docs/1"))["cover"])
    error(client.get("/docs/1/cover"), 404, "FILE_NOT_FOUND")


def test_a_concealed_fields_file_is_concealed(one_site, disk):
    client = serve(one_site, disk[0])
    client.post("/docs", files={"payslip": image()})
    assert [
        client.get("/docs/1/payslip", headers={"X-Role": role}).status_code for role in ("staff", "boss")
    ] == [403, 200]


def test_an_address_serves_its_file_and_can_be_sent_back(one_site, shelf):
    client = serve(one_site, shelf[0], optimistic_lock=True)
    made = client.post("/docs", files={"signed": image(), "public": image("b.png")})
    doc, stored = created(made), one_site.sql("SELECT signed, public FROM doc")
    assert fetch(client, doc["signed"]).content == fetch(client, doc["public"]).content == PNG
    with mock.patch("time.time", return_value=time.time() + 5):
        data(client.patch("/docs/1", json=doc, headers={"If-Match": made.headers["ETag"]}))
    assert (one_site.sql("SELECT signed, public FROM doc"), shelf[1]()) == (stored, ["a.png", "b.png"])


def test_a_local_address_is_really_signed_and_expires(one_site, disk):
    client = serve(one_site, disk[0])
    doc = created(client.post("/docs", files={"signed": image(), "public": image(), "cover": image()}))
    path, _, query = doc["signed"].partition("?")
    for url in (
        f"{path}?{query.replace('expires=', 'expires=9')}",
        f"{path}?{query.partition('&')[2]}",
        f"/api/files/{doc['cover']}?{query}",
        f"{path}?signature=é",
    ):
        error(fetch(client, url), 403, "FILE_FORBIDDEN")
    error(fetch(client, path), 404)
    assert client.post("/files", files={"file": image()}).status_code == 405
    with mock.patch("time.time", return_value=time.time() + 62):
        assert [fetch(client, doc[name]).status_code for name in ("signed", "public")] == [403, 200]


def test_an_earlier_upload_is_its_uploaders_and_goes_into_one_row(one_site, shelf):
    client = serve(one_site, shelf[0], Files(max_size=2_000), Batch())

    def upload(**options):
        return created(client.post("/files", files={"file": image(**options)}))["key"]

    key = upload()
    for other in {"X-User": "bob"}, {"X-Org": "b"}:
        error(client.post("/docs", json={"cover": key}, headers=other), 403, "FILE_FORBIDDEN")
        for method in "GET", "DELETE":
            error(client.request(method, f"/files/{key}", headers=other), 404)
    assert client.get(f"/files/{key}").content == PNG
    error(client.post("/docs/_batch", json={"items": [{"cover": key}, {"cover": key}]}), 409, "FILE_IN_USE")
    assert created(client.post("/docs", json={"cover": key}))["cover"] == key
    direct = created(client.post("/docs", files={"cover": image("direct.png")}))["cover"]
    for used in key, direct:
        error(client.post("/docs", json={"cover": used}), 409, "FILE_IN_USE")
        error(client.delete(f"/files/{used}"), 409, "FILE_IN_USE")
    large, text = upload(content=b"x" * 1_500), upload(kind="text/plain")
    for given, status in (large, 413), (text, 415), ("../../etc/passwd", 422), (key[:-1], 422):
        error(client.patch("/docs/1", json={"cover": given}), status)
    error(client.post("/files", files={"file": image(content=b"x" * 2_001)}), 413)
    error(client.post("/files", json={}), 415)
    assert [client.delete(f"/files/{each}").status_code for each in (large, text, text)] == [204, 204, 404]
    client.delete("/docs/1")
    assert shelf[1]() == ["direct.png"]


@pytest.mark.parametrize("shelf", ["s3"], indirect=True)
def test_a_file_can_go_straight_to_the_bucket(one_site, shelf):
    client = serve(one_site, shelf[0], Files(accept="image/*"))
    error(client.post("/files/direct", json={"filename": "a", "size": 1}), 415)
    plan = created(
        client.post(
            "/files/direct", json={"filename": "é.png", "content_type": "image/png", "size": len(PNG)}
        )
    )
    assert all(
        name in plan["url"]
        for name in ("content-length", "content-type", "if-none-match", "x-amz-meta-owner")
    )
    error(client.post("/docs", json={"cover": plan["key"]}), 422)
    statuses = [
        httpx2.put(plan["url"], content=PNG, headers=plan["headers"], trust_env=False).status_code
        for _ in range(2)
    ]
    created(client.post("/docs", json={"cover": plan["key"]}))
    assert (statuses, client.get("/docs/1/cover").content) == ([200, 412], PNG)


def test_a_retried_upload_is_stored_once(one_site, disk):
    client, key = serve(one_site, disk[0], Idempotency()), {"Idempotency-Key": "k"}
    large = {"body": image(content=b"x" * 5_000_000)}
    assert len({client.post("/docs", files=large, headers=key).text for _ in range(2)}) == 1
    error(client.post("/docs", files={"body": image()}, headers=key), 422, "IDEMPOTENCY_KEY_REUSED")
    assert disk[1]() == ["a.png"]


def test_a_storage_that_fails_is_503(one_site, s3_server):
    client = serve(one_site, S3Storage("no-such-bucket", path_style=True, **s3_server))
    error(client.post("/docs", files={"cover": image()}), 503, "STORAGE_UNAVAILABLE")
    assert one_site.count("doc") == 0


def test_openapi_offers_a_file_for_each_field_that_takes_one(one_site, disk):
    client = serve(one_site, disk[0], Files())
    paths = client.get("http://testserver/openapi.json").json()["paths"]
    content = paths["/api/docs/{id}"]["patch"]["requestBody"]["content"]
    form = content["multipart/form-data"]["schema"]["properties"]
    assert (
        "application/json" in content
        and form["cover"]["format"] == "binary"
        and not {"stamp", "fixed"} & form.keys()
    )
    assert "multipart/form-data" in paths["/api/files"]["post"]["requestBody"]["content"]
    assert "application/octet-stream" in paths["/api/docs/{id}/cover"]["get"]["responses"]["200"]["content"]


def test_an_upload_that_cannot_work_stops_start_up(one_site, disk):
    with pytest.raises(ConfigurationError, match="Upload needs a storage"):
        serve(one_site, None)
    with pytest.raises(ConfigurationError, match="needs a str field"):
        serve(one_site, disk[0], fields={"pages": [Upload]})
    for options in {"max_size": "big"}, {"accept": "png"}, {"url": "open"}, {"expires": 0}:
        with pytest.raises(ConfigurationError):
            Upload(**options)


def test_s3_cannot_sign_for_more_than_a_week(one_site, s3_server):
    with pytest.raises(ConfigurationError, match=r"Doc\.title: S3 signs for 604800 seconds at most"):
        serve(
            one_site, S3Storage("b", **s3_server), fields={"title": [Upload(url="signed", expires=604_801)]}
        )


def test_empty_text_is_no_file(one_site, disk):
    client = serve(one_site, disk[0])
    doc = created(client.post("/docs", files={"cover": image()}))
    error(client.patch(f"/docs/{doc['id']}", json={"cover": ""}), 422)
    assert len(disk[1]()) == 1
