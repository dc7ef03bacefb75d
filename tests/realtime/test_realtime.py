import json
from contextlib import ExitStack
from datetime import timedelta
from typing import Annotated

import httpx2
import pytest
from fastapi import Cookie, Depends
from pydantic import BaseModel
from sqlmodel import Field
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from fastapi_maniflex import Batch, HasRole, Hidden, Limits, Principal, Public, ReadableBy, Through
from fastapi_maniflex.auth import JWTAuth
from fastapi_maniflex.events import Emit, Event, MemoryBus
from fastapi_maniflex.realtime import EventStream, hub, realtime_router
from tests.support.harness import created, error, new_base, running
from tests.support.servers import eventually

TOKENS = JWTAuth("a secret of at least thirty-two bytes")


class Keyed(new_base()):
    id: int | None = Field(default=None, primary_key=True)


class Task(Keyed, table=True):
    org: Annotated[str, Hidden] = ""
    title: str = ""
    cost: Annotated[int, ReadableBy(HasRole("boss"))] = 0


class Step(Keyed, table=True):
    task_id: int = Field(foreign_key="task.id")
    text: str = ""


class Story(Keyed, table=True):
    text: str = ""
    is_public: bool = False


class Payment(BaseModel):
    amount: int


def token(user="ann", org="a", roles=(), seconds=600):
    return TOKENS.issue(
        Principal(user_id=user, tenant_id=org, roles=roles), expires_in=timedelta(seconds=seconds)
    )


class Live(ExitStack):
    def __init__(self, site, limits=None, **options):
        super().__init__()
        self.bus, app = MemoryBus(), site.app()
        self.mfx = mfx = site.maniflex(auth=TOKENS, limits=limits).use(Emit(self.bus), Batch())
        mfx.register(Task, tenant_field="org").use(EventStream(self.bus))
        mfx.register(Step, scope=Through("task_id"))
        mfx.register(
            Story,
            access={"read": Public},
            scope=lambda ctx: ctx.operation in ("create", "update") or Story.is_public,
        )
        app.include_router(mfx.router)
        app.include_router(realtime_router(mfx, self.bus, **options))

        @app.post("/publish")
        async def publish(event: Event):
            await self.bus.publish(event)

        self.url = self.enter_context(running(app, ws="auto"))
        self.http = self.enter_context(
            httpx2.Client(base_url=self.url, headers={"Authorization": f"Bearer {token()}"}, trust_env=False)
        )
        self.hub = hub.Hub.of(mfx._runtime, self.bus)

    def socket(self, *patterns, query=None, after=None, **options):
        query = f"access_token={token()}" if query is None else query
        socket = self.enter_context(connect(f"ws{self.url[4:]}/ws?{query}", proxy=None, **options))
        socket.read = lambda: json.loads(socket.recv(timeout=10))
        socket.ask = lambda **message: socket.send(json.dumps(message)) or socket.read()
        socket.row = lambda: socket.read()["data"]["data"]
        if patterns:
            assert socket.ask(op="subscribe", patterns=patterns, after=after) == {"op": "ack", "subId": "s_1"}
        return socket

    def stream(self, path, **headers):
        reply = self.enter_context(self.http.stream("GET", path, headers=headers))
        assert (reply.status_code, reply.headers["content-type"]) == (200, "text/event-stream; charset=utf-8")
        return frames(reply)


def frames(reply):
    frame = {}
    for line in reply.iter_lines():
        if line:
            frame |= [line.partition(": ")[::2]]
        else:
            yield frame
            frame = {}


def next_event(stream):
    return json.loads(next(frame for frame in stream if "data" in frame)["data"])


def test_a_client_gets_the_rows_that_it_could_read_with_its_own_fields(site):
    with Live(site) as live:
        boss = live.socket("task.*", query="", subprotocols=[f"access_token.{token('eve', roles=['boss'])}"])
        staff, other = live.socket("*"), live.socket("*", query=f"access_token={token(org='b')}")
        streams = live.stream("/sse?subscribe=task.*"), live.stream("/tasks/_events")
        created(live.http.post("/tasks", json={"title": "a\n\nb", "cost": 5}))
        created(live.http.post("/steps", json={"task_id": 1}))
        live.http.delete("/steps/1")
        created(live.http.post("/tasks", json={}, headers={"Authorization": f"Bearer {token(org='b')}"}))
        message = staff.read()
        assert (message["op"], message["subId"], message["data"]["data"]) == (
            "event",
            "s_1",
            {"id": 1, "title": "a\n\nb"},
        )
        assert sorted(message["data"]) == [
            "data",
            "datacontenttype",
            "id",
            "source",
            "specversion",
            "subject",
            "time",
            "type",
        ]
        assert [next_event(each) for each in streams] == [message["data"]] * 2
        assert [staff.read()["data"]["type"] for _ in range(2)] == ["step.created", "step.deleted"]
        assert (boss.row()["cost"], other.row()["id"]) == (5, 2)


def test_under_a_condition_a_client_gets_nothing_that_the_row_held_while_it_was_hidden(owned_site):
    with Live(owned_site, access=Public) as live:
        start = next(live.stream("/sse"))["id"]
        created(live.http.post("/stories/_batch", json={"items": [{"text": "draft"}, {"text": "secret"}]}))
        live.http.patch("/stories/1", json={"text": "final", "is_public": True})
        created(live.http.post("/tasks", json={}))
        created(live.http.post("/stories", json={"text": "last", "is_public": True}))
        stranger = live.socket("*", query="", after=start)
        assert [stranger.row()["text"] for _ in range(3)] == ["final", "final", "last"]


def test_a_login_and_a_known_origin_are_needed(one_site):
    with Live(one_site, origins=["https://app.example"]) as live:
        for options in {"query": ""}, {"query": "access_token=bad"}, {"origin": "https://other.example"}:
            with pytest.raises(InvalidStatus, match="403"):
                live.socket(**options)
        for origin in "https://app.example", live.url:
            live.socket("*", origin=origin)
        for path in "/sse", "/tasks/_events":
            error(live.http.get(path, headers={"Origin": "https://other.example"}), 403)
            error(httpx2.get(live.url + path, trust_env=False), 401)
        error(live.http.get("/tasks/_events?filter=id:eq:1"), 400)
        assert live.http.head("/sse").status_code == 200
        assert live.http.get("/asyncapi.json").status_code == 404


def test_a_login_of_its_own_stands_in_and_keeps_nothing_open(one_site):
    opened = []

    def session():
        opened.append(1)
        yield
        opened.pop()

    def by_cookie(org: Annotated[str, Cookie()], _: Annotated[None, Depends(session)]):
        return Principal(user_id="x", tenant_id=org)

    with Live(one_site, auth=by_cookie) as live:
        socket = live.socket("*", query="", additional_headers={"Cookie": "org=a"})
        created(live.http.post("/tasks", json={}))
        assert (socket.row()["id"], opened) == (1, [])


def test_a_connection_ends_with_its_token(one_site):
    with Live(one_site, heartbeat=0.1) as live:
        brief = token(seconds=1)
        socket, stream = (
            live.socket("*", query=f"access_token={brief}"),
            live.stream("/sse", Authorization=f"Bearer {brief}"),
        )
        with pytest.raises(ConnectionClosed, match="1008"):
            socket.read()
        beats = list(stream)
        assert len(beats) > 2 and {each[""] for each in beats} == {"keepalive"}


def test_the_protocol_and_its_limits(one_site):
    limits = Limits(realtime_clients=2, realtime_subscriptions=2, realtime_message_bytes=200)
    with Live(one_site, limits, patterns=["task.*"]) as live:
        socket = live.socket("task.created")
        assert socket.ask(op="ping") == {"op": "pong"}
        for message, code in [
            ({"op": "subscribe", "patterns": ["*"]}, "FORBIDDEN_PATTERN"),
            ({"op": "subscribe", "patterns": "task.*"}, "INVALID_PATTERN"),
            ({"op": "subscribe", "patterns": [1]}, "INVALID_PATTERN"),
            ({"op": "unsubscribe", "subId": []}, "UNKNOWN_SUBSCRIPTION"),
            ({"op": []}, "INVALID_MESSAGE"),
            ({}, "INVALID_MESSAGE"),
        ]:
            assert socket.ask(**message)["code"] == code
        assert socket.ask(op="subscribe", patterns=["task.deleted"])["subId"] == "s_2"
        assert socket.ask(op="subscribe", patterns=["task.*"])["code"] == "TOO_MANY_SUBSCRIPTIONS"
        assert socket.ask(op="unsubscribe", subId="s_1") == {"op": "ack", "subId": "s_1"}
        live.http.post("/tasks", json={}), live.http.delete("/tasks/1")
        assert socket.read()["subId"] == "s_2"
        error(live.http.get("/sse?subscribe=story.*"), 403, "FORBIDDEN_PATTERN")
        live.socket()
        error(live.http.get("/sse"), 503, "REALTIME_UNAVAILABLE")
        with pytest.raises(ConnectionClosed, match="1013"):
            live.socket().read()
        with pytest.raises(ConnectionClosed, match="1009"):
            socket.ask(op="x" * 200)
        eventually(lambda: live.hub.clients == 1)


def test_a_client_resumes_from_its_cursor_or_is_told_to_resync(one_site, monkeypatch):
    monkeypatch.setattr(hub, "_KEPT_EVENTS", 3)
    with Live(one_site) as live:
        socket, cursors = live.socket("*"), []
        for _ in range(5):
            live.http.post("/tasks", json={})
            cursors.append(socket.read()["cursor"])
        assert cursors == sorted(cursors)
        again, stream = (
            live.socket("*", after=cursors[1]),
            live.stream("/sse", **{"Last-Event-ID": cursors[3]}),
        )
        assert ([again.row()["id"] for _ in range(3)], next_event(stream)["subject"]) == ([3, 4, 5], "5")
        for old in cursors[0], "of another worker":
            assert live.socket("*", after=old).read() == {"op": "resync", "subId": "s_1"}
            assert (
                next(each for each in live.stream(f"/sse?lastEventId={old}") if "data" in each)["event"]
                == "resync"
            )


def test_a_client_that_does_not_read_is_dropped_and_delays_nobody(one_site):
    with Live(one_site, send_timeout=0.5) as live:
        live.stream("/sse")
        live.socket("*", max_queue=1, compression=None, close_timeout=0)
        reader = live.socket("*")
        for key in range(1, 61):
            live.http.post("/tasks?select=id", json={"title": "x" * 400_000})
            assert reader.row()["id"] == key
        eventually(lambda: live.hub.clients == 1)


def test_an_event_of_the_apps_own_goes_to_its_owner_or_if_declared_to_its_tenant(one_site):
    def visible(principal, event):
        event.data["seen_by"] = principal.user_id
        return event if event.data["amount"] > 0 else False

    with Live(one_site, events={"payment.received": Payment}, visible=visible, asyncapi=True) as live:
        sockets = {
            who: live.socket("*", query=f"access_token={token(*who)}")
            for who in (("ann", "a"), ("bob", "a"), ("ann", "b"))
        }
        for amount, more in [
            (1, {"type": "internal"}),
            (2, {"type": "job.done", "ownerid": "ann", "tenantid": "a"}),
            (3, {"tenantid": "a"}),
            (-1, {}),
            (9, {}),
        ]:
            live.http.post("/publish", json={"type": "payment.received", "data": {"amount": amount}} | more)
        for (who, socket), amounts in zip(sockets.items(), ([2, 3, 9], [3, 9], [9]), strict=True):
            assert [socket.row() for _ in amounts] == [
                {"amount": each, "seen_by": who[0]} for each in amounts
            ]
        document = live.http.get("/asyncapi.json").json()
        assert len(document["channels"]) == 10
        for channel, field in ("payment.received", "amount"), ("task.created", "title"):
            name = document["channels"][channel]["subscribe"]["message"]["payload"]["properties"]["data"][
                "$ref"
            ]
            assert field in document["components"]["schemas"][name.rpartition("/")[2]]["properties"]


def test_a_replay_shows_nothing_of_a_parent_whose_key_has_passed_to_another_tenant(owned_site):
    with Live(owned_site) as live:
        start = next(live.stream("/sse"))["id"]
        created(live.http.post("/tasks", json={}))
        created(live.http.post("/steps", json={"task_id": 1, "text": "secret"}))
        owned_site.sql("DELETE FROM step")
        owned_site.sql("UPDATE task SET org = 'b'")
        assert live.socket("step.*", query=f"access_token={token(org='b')}", after=start).row() == {"id": 1}


def test_a_client_is_told_to_resync_when_the_check_of_an_event_fails(one_site):
    with Live(one_site, visible=lambda principal, event: 1 / 0) as live:
        socket = live.socket("*")
        created(live.http.post("/tasks", json={}))
        assert socket.read() == {"op": "resync", "subId": "s_1"}


def test_a_wider_pattern_gets_only_the_allowed_types(one_site):
    types = ["v_internal.x", "v1.x"]
    with Live(one_site, patterns=["v?.x"], events=dict.fromkeys(types)) as live:
        start, socket = next(live.stream("/sse"))["id"], live.socket("v*.x")
        for each in types:
            live.http.post("/publish", json={"type": each, "data": each})
        assert (socket.row(), live.socket("v*.x", after=start).row()) == ("v1.x", "v1.x")


def test_a_stream_that_fails_is_logged(one_site, caplog):
    answers = [Principal(user_id="ann")]
    with Live(one_site, auth=lambda: answers.pop(), heartbeat=0.01) as live:
        list(live.stream("/sse"))
    assert "A realtime connection failed" in caplog.text and "IndexError" in caplog.text


def test_a_login_must_give_a_principal(one_site, caplog):
    with Live(one_site, auth=lambda: {"user_id": "ann"}, access=Public) as live:
        assert live.http.head("/sse").status_code == 500
    assert "gave a dict, not a Principal" in caplog.text
