"""Fixtures that all the tests share.

A fixture for a service imports its client when it runs, because the quick tier does not install those.
"""

import base64
import gc
import os
import uuid
from itertools import filterfalse

import pytest
from hypothesis import HealthCheck, settings
from sqlalchemy import NullPool, create_engine, make_url
from sqlalchemy.exc import OperationalError

from fastapi_maniflex import MemoryStore, RedisStore
from fastapi_maniflex.integrations import Mailer
from fastapi_maniflex.storage import LocalStorage, S3Storage
from tests.support import tiers
from tests.support.harness import Site
from tests.support.servers import REDIS_URL, Inbox, free_port, require_service

# Each test builds an app, and at the default a quarter of the run goes on collecting them.
gc.set_threshold(50_000, 20, 100)

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

POSTGRES_URL = os.environ.get("TEST_POSTGRES_URL", "postgresql://postgres@127.0.0.1:5432/postgres")
MYSQL_URL = os.environ.get("TEST_MYSQL_URL", "mysql://root@127.0.0.1:3306")


def pytest_addoption(parser):
    parser.addoption("--mysql", action="store_true", help="run on MySQL alone, and every test that can")
    parser.addoption("--quick", action="store_true", help="run only the quick tier, which needs no service")


def pytest_ignore_collect(collection_path, config):
    if config.getoption("quick") and tiers.is_outside_quick_folders(collection_path):
        return True
    return None


# This runs first so that `-m service` sees the markers that it adds.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if tiers.uses_service(item):
            item.add_marker("service")
    unwanted = [
        item for item in items if not tiers.suits_databases(item, only_mysql=config.getoption("mysql"))
    ]
    config.hook.pytest_deselected(items=unwanted)
    items[:] = list(filterfalse(set(unwanted).__contains__, items))
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[item for item in items if not tiers.is_quick(item)])
        items[:] = [item for item in items if tiers.is_quick(item)]


@pytest.fixture(scope="session")
def postgres_server():
    """The URL of a database made for this run, and an engine on it."""
    url = make_url(POSTGRES_URL).set(drivername="postgresql+psycopg")
    admin = create_engine(url, isolation_level="AUTOCOMMIT", poolclass=NullPool)
    name = f"maniflex_test_{uuid.uuid4().hex}"
    try:
        connection = admin.connect()
    except OperationalError:
        connection = None
    if connection is None:
        require_service("PostgreSQL is absent: start it (service postgresql start) or set TEST_POSTGRES_URL")
    with connection:
        # Text is ordered by the database's collation, so the tests pick the one that SQLite has.
        connection.exec_driver_sql(
            f"CREATE DATABASE {name} TEMPLATE template0 ENCODING 'UTF8' LOCALE 'C.UTF-8'"
        )
        connection.exec_driver_sql(f"ALTER DATABASE {name} SET synchronous_commit = off")
        engine = create_engine(url.set(database=name), isolation_level="AUTOCOMMIT", pool_pre_ping=True)
        yield engine
        engine.dispose()
        connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def postgres_url(postgres_server):
    with postgres_server.connect() as connection:
        connection.exec_driver_sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    return postgres_server.url.set(drivername="postgresql").render_as_string(hide_password=False)


@pytest.fixture
def redis_prefix():
    """For the keys of one test, which are removed after it."""
    import redis

    prefix = f"maniflex-test-{uuid.uuid4().hex}:"
    with redis.Redis.from_url(REDIS_URL) as client:
        try:
            client.ping()
        except redis.ConnectionError:
            require_service("Redis is absent: start it (service redis-server start) or set TEST_REDIS_URL")
        yield prefix
        for key in client.scan_iter(f"{prefix}*"):
            client.delete(key)


@pytest.fixture(params=["memory", "redis"])
def store(request):
    if request.param == "memory":
        return MemoryStore()
    return RedisStore(REDIS_URL, prefix=request.getfixturevalue("redis_prefix"))


@pytest.fixture(scope="session")
def s3_server():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield {
        "endpoint_url": "http://{}:{}".format(*server.get_host_and_port()),
        "region_name": "us-east-1",
        "aws_access_key_id": "test",
        "aws_secret_access_key": "test",
    }
    server.stop()


@pytest.fixture(params=["disk", "s3"])
def shelf(request, tmp_path):
    """A storage, and a function that lists the names of the files in it."""
    if request.param == "disk":
        folder = tmp_path / "files"
        return LocalStorage(folder), lambda: sorted(each.name for each in folder.glob("uploads/*/[!.]*"))
    import boto3

    options, bucket = request.getfixturevalue("s3_server"), uuid.uuid4().hex
    client = boto3.client("s3", **options)
    client.create_bucket(Bucket=bucket)

    def names():
        found = client.list_objects_v2(Bucket=bucket, Prefix="app/uploads/").get("Contents", ())
        return sorted(each["Key"].rpartition("/")[2] for each in found)

    return S3Storage(bucket, prefix="app", path_style=True, **options), names


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path / 'test.db'}"


@pytest.fixture
def mysql_url():
    """The URL of a new database on MariaDB or MySQL."""
    url = make_url(MYSQL_URL).set(drivername="mysql+pymysql")
    name = f"maniflex_test_{uuid.uuid4().hex}"
    try:
        connection = create_engine(url, isolation_level="AUTOCOMMIT", poolclass=NullPool).connect()
    except OperationalError:
        connection = None
    if connection is None:
        require_service("MariaDB is absent: start it (service mariadb start) or set TEST_MYSQL_URL")
    with connection:
        # As on PostgreSQL, the tests pick the order that SQLite has.
        collation = "utf8mb4_nopad_bin" if connection.dialect.is_mariadb else "utf8mb4_0900_bin"
        connection.exec_driver_sql(f"CREATE DATABASE {name} COLLATE {collation}")
        yield url.set(drivername="mysql", database=name).render_as_string(hide_password=False)
        connection.exec_driver_sql("SET SESSION lock_wait_timeout = 20")
        connection.exec_driver_sql(f"DROP DATABASE {name}")


def pytest_generate_tests(metafunc):
    marks = metafunc.definition.iter_markers("parametrize")
    if "database_url" in metafunc.fixturenames and not any("database_url" in mark.args[0] for mark in marks):
        names = ["sqlite", "postgres", "mysql"]
        metafunc.parametrize("database_url", names, indirect=True)


@pytest.fixture
def database_url(request):
    return request.getfixturevalue(f"{request.param}_url")


@pytest.fixture(params=["owned", "observed", "sync", "async"])
def site(request, database_url):
    """Each database: the library's engine, that with listeners, and the app's sync and async sessions."""
    with Site(database_url, request.param) as site:
        yield site


@pytest.fixture
def owned_site(database_url):
    with Site(database_url, "owned") as site:
        yield site


@pytest.fixture
def one_site(sqlite_url):
    """For behaviour that does not depend on the database."""
    with Site(sqlite_url, "owned") as site:
        yield site


@pytest.fixture
def keys(monkeypatch):
    """Sets a key in the environment for each name that the tests use, and gives them by variable."""
    made = {
        f"MFX_KEY_{name}": base64.b64encode(os.urandom(32)).decode()
        for name in ("DEFAULT", "PATIENT_PII", "DIGEST")
    }
    for name, value in made.items():
        monkeypatch.setenv(name, value)
    return made


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def quick(monkeypatch):
    """Shortens the waits of buses, outboxes and workers."""
    for name, seconds in {
        "events.bus._FIRST_PAUSE": 0.01,
        "events.bus._LONGEST_PAUSE": 0.5,
        "events.outbox._POLL_SECONDS": 0.05,
        "events.redis._LEASE_SECONDS": 2,
        "events.nats._ACK_SECONDS": 1,
        "events.kafka._SESSION_SECONDS": 3,
        "events.kafka.TIMEOUT_SECONDS": 2,
        "jobs.worker._POLL_SECONDS": 0.02,
    }.items():
        monkeypatch.setattr(f"fastapi_maniflex.{name}", seconds)


@pytest.fixture
def inbox():
    from aiosmtpd.controller import Controller

    inbox = Inbox()
    server = Controller(inbox, hostname="127.0.0.1", port=free_port(), server_hostname="localhost")
    server.start()
    inbox.url = f"smtp://127.0.0.1:{server.port}"
    inbox.mailer = Mailer(inbox.url, sender="Shop <shop@example.com>")
    yield inbox
    server.stop()
