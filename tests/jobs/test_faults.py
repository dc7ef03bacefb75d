"""Real processes, some of which are killed."""

import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx2
import pytest
from websockets.sync.client import connect

from tests.realtime.test_realtime import frames, next_event
from tests.support.brokers import running_broker
from tests.support.harness import created, data, error
from tests.support.servers import eventually, process, served

pytestmark = pytest.mark.slow

APP = "tests.support.apps.faults:app"


@pytest.fixture
def broker():
    with running_broker("redis") as broker:
        yield broker


@pytest.fixture
def environment(database_url, broker, tmp_path):
    return {
        "DATABASE_URL": database_url,
        "BUS_URL": broker.url,
        "BUS_NAME": broker.name,
        "FOLDER": str(tmp_path),
    }


def noted(folder, name):
    return list(dict.fromkeys((folder / name).read_text().splitlines())) if (folder / name).exists() else []


@contextmanager
def worker(environment):
    command = Path(sys.executable).with_name("maniflex")
    with process(
        command, "worker", APP, environment=environment, stdout=subprocess.PIPE, text=True
    ) as running:
        assert running.stdout.readline().startswith("Working")
        yield running


def test_what_is_committed_is_delivered_whatever_dies_and_nothing_else_is(environment, broker, tmp_path):
    environment |= {"SUBSCRIBE": "1"}
    with served(APP, **environment) as client:
        error(client.post("/orders", json={"fate": "refuse"}), 409)
        with broker.cut():
            created(client.post("/orders", json={"fate": "cut off"}))
        eventually(lambda: noted(tmp_path, "events"))
        with pytest.raises(httpx2.TransportError):
            client.post("/orders", json={"fate": "die"})
    assert noted(tmp_path, "events") == ["cut off"]
    with worker(environment) as second:
        eventually(lambda: len(noted(tmp_path, "events")) == len(noted(tmp_path, "jobs")) == 2)
        second.terminate()
        assert second.wait(10) == 0
    assert (noted(tmp_path, "events"), sorted(noted(tmp_path, "jobs"))) == (
        ["cut off", "die"],
        ["cut off 1", "die 1"],
    )


@pytest.mark.parametrize(
    ("database_url", "queue"),
    [("sqlite", "sql"), ("postgres", "sql"), ("sqlite", "redis")],
    indirect=["database_url"],
)
def test_a_job_whose_worker_is_killed_runs_on_another(environment, queue, redis_prefix, tmp_path):
    environment |= {"QUEUE_PREFIX": redis_prefix * (queue == "redis")}
    with served(APP, **environment) as client:
        job_id = client.post("/orders", json={"fate": "hang"}).json()["meta"]["job"]
        with worker(environment) as first:
            eventually(lambda: noted(tmp_path, "jobs"))
            first.kill()
        with worker(environment):
            eventually(lambda: data(client.get(f"/job_statuses/{job_id}"))["status"] == "succeeded")
    assert noted(tmp_path, "jobs") == ["hang 1", "hang 2"]


@pytest.mark.parametrize("database_url", ["postgres"], indirect=True)
def test_a_write_on_one_worker_reaches_the_clients_of_another_which_can_resume_on_a_third(environment):
    with served(APP, **environment) as one, served(APP, **environment) as other:
        with (
            connect(f"ws://{other.base_url.netloc.decode()}/ws", proxy=None) as socket,
            other.stream("GET", "/sse") as reply,
        ):
            socket.send('{"op": "subscribe", "patterns": ["order.*"]}')
            socket.recv(timeout=10)
            stream = frames(reply)
            created(one.post("/orders", json={}, headers={"X-Org": "b"}))
            created(one.post("/orders", json={}))
            message = json.loads(socket.recv(timeout=10))
            assert message["data"] == next_event(stream) and message["data"]["subject"] == "2"
            # An open stream does not hold up shutdown.
            other.process.terminate()
            other.process.wait(10)
        created(one.post("/orders", json={}))
        with (
            served(APP, **environment) as third,
            third.stream("GET", "/sse", headers={"Last-Event-ID": message["cursor"]}) as reply,
        ):
            assert next_event(frames(reply))["subject"] == "3"
