"""Who may reach the MCP endpoint, what it refuses, and what stops it from starting."""

from typing import Annotated

import pytest
from fastapi import Depends, Form
from fastapi.security import APIKeyQuery

from fastapi_maniflex import (
    Batch,
    ConfigurationError,
    Limits,
    Principal,
)
from fastapi_maniflex.mcp import McpTools
from tests.mcp.test_mcp import BOSS, KEYS, Shop, blog
from tests.support.mcp_client import Agent, rpc


@pytest.mark.parametrize("whose", ["app", "model", "router"])
def test_missing_or_bad_credentials_get_the_logins_challenge(one_site, whose):
    def login(owner):
        return {"auth": KEYS} if whose == owner else {}

    mfx, posts = blog(one_site, posts=login("model"), **login("app"))
    posts.use(McpTools())
    agent = Agent(one_site, mfx, **login("router"))
    for headers in {}, {"X-API-Key": "wrong"}:
        agent.client.headers = headers
        for response in rpc(agent.client, "tools/list"), rpc(agent.client, "tools/call", name="posts_list"):
            assert (response.status_code, response.headers["WWW-Authenticate"]) == (401, "APIKey")
            assert response.json()["error"]["data"] == {"code": "UNAUTHORIZED"}
    assert agent.using("boss").call("posts_create", title="One", fee=3)["data"]["fee"] == 3


def test_credentials_in_the_query_string_reach_the_route(one_site):
    def login(key: Annotated[str, Depends(APIKeyQuery(name="key"))]):
        return Principal(user_id=key, roles=[key])

    mfx, _ = blog(one_site, auth=login)
    agent = Agent(one_site, mfx.use(McpTools()), access=BOSS)
    agent.client.params = {"key": "ann"}
    assert rpc(agent.client, "tools/list").status_code == 403
    agent.client.params = {"key": "boss"}
    assert agent.call("posts_list")["data"] == []


def test_the_endpoint_refuses_other_origins_and_bad_messages(one_site):
    mfx, _ = blog(one_site, limits=Limits(body_bytes=2_000))
    client = Agent(one_site, mfx.use(McpTools()), origins=["https://app.example.com"]).client
    ping = b'{"jsonrpc": "2.0", "id": 1, "method": "ping"}'

    def post(body, **headers):
        return client.post("/mcp", content=body, headers={"content-type": "application/json"} | headers)

    origins = ("https://app.example.com", "https://other.example.com", "http://testserver", "null")
    assert [post(ping, origin=each).status_code for each in origins] == [200, 403, 403, 403]
    assert post(b" " * 2_000 + ping).status_code == 413
    assert post(ping, **{"content-type": "text/plain"}).status_code == 415
    assert (client.get("/mcp").status_code, client.delete("/mcp").status_code) == (405, 405)
    assert post(b'{"jsonrpc": "2.0", "method": "notifications/initialized"}').status_code == 202
    for version in {}, {"mcp-protocol-version": "2026-07-28"}, {"mcp-protocol-version": "?"}:
        for body in b"", b"{", b"\xff", b"[" * 900, b"[]", b"1", b"{}", b'"\\ud800"', b"[" + ping + b"]":
            response = post(body, **version)
            assert response.status_code == 400 and response.json()["error"]["code"] < 0, body
    assert rpc(client, "tools/call", name="posts_list", arguments=[1]).json()["error"]["code"] == -32602


def test_mistakes_stop_the_start(one_site):
    with pytest.raises(ConfigurationError, match="did you mean 'delete'"):
        McpTools(operations=["delet"])
    mfx, posts = blog(one_site, posts={"operations": ["list", "create"]})
    posts.use(Batch(), McpTools(operations=["list", "delete"], actions=["sent", "send", "batch_create"]))
    mfx.register(Shop, path="läden")
    mfx.use(McpTools(actions=["posts_list", "absent"]))
    mfx.action("/all", name="posts_list")(lambda ctx: 1)

    @posts.action("/send")
    def send(ctx, text: Annotated[str, Form()]): ...

    with pytest.raises(ConfigurationError) as raised:
        Agent(one_site, mfx)
    for words in (
        "names delete, which the model does not offer",
        "names 'sent', which is none of its actions; did you mean 'send'?",
        "there is no action 'absent'",
        "are both the tool 'posts_list'",
        "the tool 'läden_list' may have",
        "send of Post is a batch or takes a form",
        "batch_create of Post is a batch",
    ):
        assert words in str(raised.value)
