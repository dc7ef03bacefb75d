"""One contract for every queue."""

import asyncio
import threading
import time
from datetime import timedelta
from uuid import uuid4

import pytest
from fastapi.testclient import TestClient
from pydantic import BaseModel, SecretStr
from pydantic import Field as PlainField
from sqlmodel import Field

from fastapi_maniflex import ApiError, ConfigurationError, Principal, Settings
from fastapi_maniflex.events import MemoryBus
from fastapi_maniflex.jobs import Job, JobError, Jobs, MemoryQueue, RedisQueue, worker
from fastapi_maniflex.jobs.records import Outcome
from fastapi_maniflex.model.mixins import utc_now
from tests.support.harness import Site, by_headers, column, data, error, new_base
from tests.support.servers import REDIS_URL, eventually

pytestmark = pytest.mark.usefixtures("quick")


class Note(new_base(), table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str


class Work(BaseModel):
    number: int = 0
    fail: int = 0


class App:
    """One worker process."""

    def __init__(self, site, queue, settings=None, **options):
        self.site, self.ran = site, []
        self.jobs = Jobs(queue, **options)
        self.mfx = site.maniflex(auth=by_headers, settings=settings).use(self.jobs)
        self.mfx.register(Note, tenant_field="org")

        @self.jobs.handler(backoff=0.01)
        async def work(job: Job, payload: Work):
            self.ran.append(payload.number)
            if job.attempt <= payload.fail:
                raise ValueError("secret")
            return {"double": payload.number * 2}

        @self.mfx.action("/work")
        async def ask(ctx, payload: Work, refuse: bool = False):
            job_id = await work.enqueue(payload, ctx=ctx)
            if refuse:
                raise ApiError(409, "NO", "no")
            return job_id

        self.work = work

    def start(self):
        self.client = self.site.serve(self.mfx)
        return self

    def call(self, function, *arguments, **options):
        return self.client.portal.call(lambda: function(*arguments, **options))

    def until(self, job_id, status):
        return eventually(lambda: (found := self.call(self.jobs.status, job_id)).status == status and found)


@pytest.fixture(params=["sqlite", "postgres", "redis", "memory"])
def make(request):
    kind = request.param
    prefix = request.getfixturevalue("redis_prefix") if kind == "redis" else None
    queue = {"redis": lambda: RedisQueue(REDIS_URL, prefix=prefix), "memory": MemoryQueue}.get(
        kind, lambda: None
    )
    with Site(
        request.getfixturevalue("postgres_url" if kind == "postgres" else "sqlite_url"), "owned"
    ) as site:
        yield lambda **options: App(site, queue(), **options)


shared = pytest.mark.parametrize("make", ["sqlite", "postgres", "redis"], indirect=True)


def test_a_job_runs_after_its_commit_and_only_its_caller_can_follow_it(make):
    app = make().start()
    client = app.client
    error(client.post("/work?refuse=true", json={"number": 1}), 409)
    job_id = data(client.post("/work", json={"number": 2, "fail": 1}))
    shown = eventually(
        lambda: (found := data(client.get(f"/job_statuses/{job_id}")))["completed_at"] and found
    )
    assert app.ran == [2, 2]
    assert shown | {"created_at": 0, "completed_at": 0} == {
        "id": job_id,
        "type": "work",
        "status": "succeeded",
        "attempts": 2,
        "result": {"double": 4},
        "error": None,
        "actor_id": "ann",
        "tenant_id": "a",
        "created_at": 0,
        "completed_at": 0,
    }
    for headers, sees in (
        ({"X-User": "bob"}, 0),
        ({"X-Org": "b", "X-Role": "admin"}, 0),
        ({"X-User": "bob", "X-Role": "admin"}, 1),
    ):
        assert client.get(f"/job_statuses/{job_id}", headers=headers).status_code == (404, 200)[sees]
        assert client.get("/job_statuses", headers=headers).json()["meta"]["total"] == sees
    newer = data(client.post("/work", json={"fail": 9}))
    eventually(lambda: column(client.get("/job_statuses?filter=status:eq:dead"), "id") == [newer])
    assert column(client.get("/job_statuses?limit=1&page=2&filter=type:eq:work"), "id") == [job_id]
    error(client.get("/job_statuses?filter=actor_id:eq:bob"), 400)
    assert "mean 'dead'" in error(client.get("/job_statuses?filter=status:eq:daed"), 400)["message"]
    error(client.get("/job_statuses/x"), 404)
    error(client.post("/job_statuses"), 405)


def test_the_apps_own_session_enqueues_in_its_transaction(site):
    app = App(site, None)

    @app.jobs.handler
    async def note(job: Job):
        async with job.transaction() as ctx:
            return (await ctx.repo(Note).create({})).org

    @app.mfx.action("/note")
    async def ask_for_a_note(ctx):
        return await note.enqueue(ctx=ctx)

    client = app.start().client
    error(client.post("/work?refuse=true", json={}), 409)
    job_id = data(client.post("/note"))
    assert eventually(lambda: data(client.get(f"/job_statuses/{job_id}"))["result"]) == "a"
    assert site.count("maniflex_jobs") == 1


def test_a_job_that_keeps_failing_is_dead_and_can_be_revived(make):
    bus, told = MemoryBus(), []
    bus.subscribe("job.*", group="told")(told.append)
    app = make(bus=bus)

    @app.jobs.handler
    def final(job):
        raise JobError("no such\x00order")

    @app.jobs.handler(attempts=1, timeout=0.01)
    async def slow(job):
        await asyncio.Future()

    app.start()
    ids = [app.call(app.work.enqueue, Work(fail=3)), app.call(final.enqueue), app.call(slow.enqueue)]
    ends = [app.until(each, "dead") for each in ids]
    assert [(each.attempts, each.error) for each in ends] == [
        (3, "ValueError"),
        (1, "no such order"),
        (1, "TimeoutError"),
    ]
    assert {each.id for each in app.call(app.jobs.dead_letters)} == set(ids)
    assert app.call(app.jobs.retry, ids[0]) and not app.call(app.jobs.retry, uuid4())
    good = app.call(app.work.enqueue, {"number": 4})
    eventually(lambda: len(told) == 5)
    assert app.ran.count(0) == 6
    assert {each.type for each in told} == {
        "job.work.succeeded",
        *(f"job.{name}.dead" for name in ("work", "final", "slow")),
    }
    assert [each.data["result"] for each in told if each.subject == str(good)] == [{"double": 8}]
    app.call(app.jobs._queue._prune, utc_now())
    assert app.call(app.jobs.status, good) is None and app.call(app.jobs.status, ids[1])


def test_a_delayed_job_waits_and_can_be_cancelled(make):
    app = make().start()
    later = app.call(app.work.enqueue, Work(number=1), delay=timedelta(hours=1), group="g")
    soon = app.call(app.work.enqueue, Work(number=2), at=utc_now() + timedelta(seconds=0.3), group="g")
    done = app.until(soon, "succeeded")
    assert done.completed_at - done.created_at >= timedelta(seconds=0.25)
    assert [app.call(app.jobs.cancel, each) for each in (later, later, soon)] == [True, False, False]
    assert app.until(later, "cancelled") and app.ran == [2]


def test_a_group_runs_one_job_at_a_time_and_holds_up_no_other(make, request):
    apps = [make(concurrency=4) for _ in range(1 if "memory" in request.node.name else 2)]
    running, done, released = [], [], threading.Event()

    async def grouped(job, payload: tuple[str, int]):
        running.append(payload[0])
        is_alone = running.count(payload[0]) == 1
        while payload[0] == "stuck" and not released.is_set():
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.002)
        running.remove(payload[0])
        done.append((*payload, is_alone))

    tasks = [app.jobs.handler(grouped) for app in apps]
    for app in apps:
        app.start()
    for group in "stuck", "a", "b":
        for n in range(12):
            apps[n % len(apps)].call(tasks[n % len(apps)].enqueue, (group, n), group=group)
    eventually(lambda: len(done) == 24)
    released.set()
    eventually(lambda: len(done) == 36)
    for group in "stuck", "a", "b":
        assert [each[1:] for each in done if each[0] == group] == [(n, True) for n in range(12)]


@shared
def test_workers_share_the_jobs_and_run_each_once(make):
    apps = [make().start() for _ in range(3)]

    async def fill():
        await asyncio.gather(*(apps[0].work.enqueue(Work(number=n)) for n in range(150)))

    apps[0].call(fill)
    eventually(lambda: sum(len(app.ran) for app in apps) >= 150)
    assert sorted(number for app in apps for number in app.ran) == list(range(150))


def test_a_lease_that_ends_passes_the_job_on_and_its_loser_can_record_nothing(make):
    app = make(worker=False).start()
    queue, job_id = app.jobs._queue, app.call(app.work.enqueue, Work(), group="g")
    app.call(app.work.enqueue, Work(), group="g")
    _, (lost,) = app.call(queue._exchange, [], 5, 0.01)
    (held,) = eventually(lambda: app.call(queue._exchange, [], 5, 60)[1])
    assert (held.id, held.attempts) == (job_id, 2)
    assert app.call(queue._renew, [lost], 60) == set()
    # A shorter lease does not cut a longer one.
    assert app.call(queue._renew, [held], 0.001) == {job_id}
    time.sleep(0.01)
    assert app.call(queue._exchange, [Outcome(lost, "succeeded", 1)], 5, 60) == (set(), [])
    counted, (following,) = app.call(queue._exchange, [Outcome(held, "succeeded", 2)], 5, 60)
    assert counted == {job_id} and following.id != job_id


@shared
def test_a_long_job_keeps_its_lease_and_shutdown_waits_for_it_or_hands_it_back(make):
    apps, began = [make(lease=0.6, settings=Settings(shutdown_timeout=0.6)) for _ in range(2)], []

    async def long(job, seconds: float):
        began.append(job.attempt)
        await asyncio.sleep(seconds)

    first, second = (app.jobs.handler(long) for app in apps)
    watcher = make(worker=False).start()
    with TestClient(watcher.site.app(apps[0].mfx)) as client:
        watcher.until(client.portal.call(first.enqueue, 1.3), "succeeded")
        ids = [client.portal.call(first.enqueue, seconds) for seconds in (0.2, 60)]
        eventually(lambda: len(began) == 3)
    found = [watcher.call(watcher.jobs.status, each) for each in ids]
    assert [(each.status, each.attempts) for each in found] == [("succeeded", 1), ("enqueued", 0)]
    apps[1].start()
    assert eventually(lambda: began[3:]) == [1] and second


@shared
def test_an_unknown_type_uses_no_attempt_and_a_bad_payload_is_set_aside(make, monkeypatch):
    monkeypatch.setattr(worker, "_LONGEST_PAUSE", 0.001)
    newer, older = make(worker=False), make()
    unknown = newer.jobs.handler(name="new")(lambda job: None)
    changed = newer.jobs.handler(name="changed")(lambda job, payload: None)

    @older.jobs.handler(name="changed")
    def typed(job, payload: int):
        return payload

    newer.start(), older.start()
    ids = [newer.call(unknown.enqueue), newer.call(changed.enqueue, "x"), newer.call(changed.enqueue, 1)]
    ends = [
        newer.until(each, status) for each, status in zip(ids, ("dead", "dead", "succeeded"), strict=True)
    ]
    assert [each.attempts for each in ends] == [0, 1, 1] and "no worker has a handler" in ends[0].error


@shared
def test_cron_fires_once_across_workers(make):
    fired = []
    for app in make(), make(), make():
        app.jobs.cron("* * * * * *", timezone="Europe/Paris")(
            app.jobs.handler(name="tick")(lambda job: fired.append(job.id))
        )
        app.start()
    began = time.monotonic()
    eventually(lambda: len(fired) >= 3)
    assert len(set(fired)) == len(fired) <= time.monotonic() - began + 3


def test_what_cannot_be_a_job_is_refused(one_site):
    app = App(one_site, None).start()
    for expression, zone in ("61 * * * *", "UTC"), ("0 0 30 2 *", "UTC"), ("@daily", "Nowhere"):
        with pytest.raises(ConfigurationError):
            Jobs().cron(expression, timezone=zone)(refuse_nothing)
    with pytest.raises(ValueError, match="number"):
        app.call(app.work.enqueue, {"number": "x"})
    anything = app.jobs.handler(name="any")(lambda job, payload: None)
    with pytest.raises(ApiError, match="at most 262144"):
        app.call(anything.enqueue, "x" * 300_000)


def refuse_nothing(job):
    pass


def test_a_caller_with_no_login_sees_no_job(one_site):
    error(one_site.serve(one_site.maniflex().use(Jobs())).get("/job_statuses"), 401)


@pytest.mark.parametrize("make", ["postgres"], indirect=True)
def test_jobs_that_would_fill_the_pool_keep_their_leases(make):
    app, began = make(lease=1.5, concurrency=20), []

    @app.jobs.handler
    async def hold(job):
        began.append(job.attempt)
        async with job.transaction(system=True) as ctx:
            await ctx.repo(Note).create({"org": "a"})
            await asyncio.sleep(2)

    app.start()
    ids = [app.call(hold.enqueue) for _ in range(12)]
    assert [app.until(each, "succeeded").attempts for each in ids] == began == [1] * 12


@pytest.mark.parametrize("make", ["memory"], indirect=True)
def test_a_thread_holds_its_group_for_as_long_as_it_runs(make):
    app, steps = make(), []

    @app.jobs.handler(timeout=0.01)
    def block(job):
        steps.append("in"), time.sleep(0.1), steps.append("out")

    app.start()
    for job_id in [app.call(block.enqueue, group="one") for _ in range(2)]:
        app.until(job_id, "succeeded")
    assert steps == ["in", "out"] * 2


@pytest.mark.parametrize("make", ["memory"], indirect=True)
def test_a_payload_arrives_as_it_was_given_or_is_refused(make):
    app = make()

    class Login(BaseModel):
        user: str = PlainField("", serialization_alias="userName")
        password: SecretStr | None = None

    @app.jobs.handler
    def log_in(job, login: Login):
        return login.user

    app.start()
    assert app.until(app.call(log_in.enqueue, Login(user="ann")), "succeeded").result == "ann"
    with pytest.raises(TypeError, match="as it was given"):
        app.call(log_in.enqueue, Login(password="x"))


@pytest.mark.parametrize("make", ["redis"], indirect=True)
def test_a_call_to_redis_can_be_cancelled_at_any_point(make):
    app = make(worker=False).start()

    async def cancel_after(turns):
        await app.jobs.status(uuid4())
        task = asyncio.create_task(app.jobs.status(uuid4()))
        for _ in range(turns):
            await asyncio.sleep(0)
        was_running = task.cancel()
        await asyncio.wait([task])
        return task.cancelled() == was_running

    assert all(app.call(cancel_after, turns) for turns in range(10))


@pytest.mark.parametrize("ids", [(uuid4(), 7), (str(uuid4()), uuid4())], ids=["user", "tenant"])
def test_a_jobs_caller_keeps_the_types_of_its_ids(one_site, ids):
    app, seen = App(one_site, None), []
    task = app.jobs.handler(name="who")(lambda job: seen.append(job.principal))

    async def enqueue():
        async with app.mfx.transaction(principal=Principal(user_id=ids[0], tenant_id=ids[1])) as ctx:
            return await task.enqueue(ctx=ctx)

    app.until(app.start().call(enqueue), "succeeded")
    assert [(each.user_id, each.tenant_id) for each in seen] == [ids]


@pytest.mark.parametrize("keep", [3600, None, timedelta(days=-1), timedelta.max])
def test_keep_is_a_span_of_time(keep):
    with pytest.raises(ConfigurationError, match="timedelta"):
        Jobs(keep=keep)
