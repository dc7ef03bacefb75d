import pytest

from fastapi_maniflex import Limits
from tests.support.blog_models import Post
from tests.support.harness import bad_fields, created, error

JSON = {"Content-Type": "application/json"}


@pytest.fixture
def client(one_site):
    return one_site.serve(one_site.maniflex(Post, limits=Limits(body_bytes=300_000)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_json_is_read_in_any_unicode_encoding(client, encoding):
    body = '{"title": "Žluťoučký 🐴"}\r\n'.encode(encoding)
    assert created(client.post("/posts", content=body, headers=JSON))["title"] == "Žluťoučký 🐴"


@pytest.mark.parametrize("media_type", ["Application/JSON; charset=UTF-8", "application/merge-patch+json"])
def test_json_media_types(client, media_type):
    created(client.post("/posts", content='{"title": "a"}', headers={"Content-Type": media_type}))


@pytest.mark.parametrize(
    "headers", [{}, {"Content-Type": "text/plain"}, {"Content-Type": "multipart/form-data"}]
)
def test_another_media_type_is_told_the_header_to_send(client, headers):
    refusal = error(client.post("/posts", content='{"title": "a"}', headers=headers), 415)
    assert "Content-Type: application/json" in refusal["message"]


def test_a_legacy_charset_is_refused_rather_than_misread(client):
    headers = {"Content-Type": "application/json; charset=iso-8859-1"}
    refusal = error(client.post("/posts", content='{"title": "Ã©"}'.encode("latin-1"), headers=headers), 415)
    assert "UTF-8" in refusal["message"]


@pytest.mark.parametrize(
    ("body", "code", "cause"),
    [
        (b"", "EMPTY_BODY", "no body"),
        (b" \n", "EMPTY_BODY", "no body"),
        (b'{"title": ', "INVALID_JSON", "line 1, column 11"),
        (b'{"title": "a"} x', "INVALID_JSON", "Extra data"),
        (b'{"title": "\xe9"}', "INVALID_JSON", "UTF-8 at byte 11"),
        (b'{"title": "\\ud800"}', "INVALID_JSON", "surrogate"),
        (b'{"\\udc00": 1}', "INVALID_JSON", "surrogate"),
        (b'{"views": NaN}', "INVALID_JSON", "NaN"),
        (b'{"views": 1e999}', "INVALID_JSON", "too large"),
        (b'{"views": ' + b"9" * 5000 + b"}", "INVALID_JSON", "too many digits"),
        (b'{"x":' + b"[" * 64 + b"]" * 64 + b"}", "INVALID_JSON", "64 deep"),
        (b"[" * 200_000, "INVALID_JSON", "64 deep"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_malformed_body_is_told_the_cause(client, body, code, cause):
    assert cause in error(client.post("/posts", content=body, headers=JSON), 400, code)["message"]


def test_nesting_up_to_the_limit_is_read(client):
    created(
        client.post(
            "/posts", content=b'{"title": "a", "y": [], "x":' + b"[" * 63 + b"]" * 63 + b"}", headers=JSON
        )
    )


@pytest.mark.parametrize("body", ["[]", "null", "3", '"text"'])
def test_the_body_must_be_an_object(client, body):
    assert bad_fields(client.post("/posts", content=body, headers=JSON)) == [""]


def test_the_size_limit_holds_with_and_without_a_declared_length(client, one_site):
    def padded(size):
        return b'{"title": "a"}'.ljust(size)

    created(client.post("/posts", content=padded(300_000), headers=JSON))
    error(client.post("/posts", content=padded(300_001), headers=JSON), 413, "BODY_TOO_LARGE")
    error(client.post("/posts", content=iter([padded(300_000), b" "]), headers=JSON), 413, "BODY_TOO_LARGE")
    assert one_site.count("post") == 1
