"""Throwaway app servers, PostgreSQL servers and poolers, on loopback."""

import asyncio
import email.policy
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import httpx2
import pytest

ROOT = Path(__file__).parents[2]
REDIS_URL = os.environ.get("TEST_REDIS_URL", "redis://127.0.0.1:6379")

# Neither program runs as root.
AS_USER = (
    {"user": "nobody", "group": 65534, "extra_groups": []} if os.name == "posix" and os.geteuid() == 0 else {}
)


def require_service(advice):
    """A service that is absent fails CI and is skipped anywhere else."""
    if os.environ.get("CI"):
        pytest.fail(advice, pytrace=False)
    pytest.skip(advice)


def program(name, package):
    folders = [os.environ["PATH"], "/usr/sbin", *map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin")))]
    return shutil.which(name, path=os.pathsep.join(folders)) or require_service(
        f"{name} is absent: install {package}"
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def scratch_folder():
    with tempfile.TemporaryDirectory() as name:
        if AS_USER:
            shutil.chown(name, AS_USER["user"])
        yield Path(name)


def eventually(check, seconds=30):
    deadline = time.monotonic() + seconds
    while not (outcome := check()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
    return outcome


async def soon(check, seconds=40):
    async with asyncio.timeout(seconds):
        while not check():
            await asyncio.sleep(0.02)


class Postgres:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.url = f"postgresql://postgres@127.0.0.1:{self.port}/postgres"

    def run(self, name, *arguments):
        command = [program(name, "postgresql"), "-D", self.folder / "data", *arguments]
        subprocess.run(command, cwd=self.folder, check=True, stdout=subprocess.DEVNULL, **AS_USER)

    def start(self):
        options = f"-p {self.port} -k {self.folder} -c listen_addresses=127.0.0.1 -c fsync=off"
        self.run("pg_ctl", "start", "--wait", "-l", self.folder / "log", "-o", options)

    def stop(self):
        if (self.folder / "data/postmaster.pid").exists():
            self.run("pg_ctl", "stop", "--wait", "--mode=immediate")


@contextmanager
def own_postgres(primary=None):
    """A new server, or a streaming standby of `primary`."""
    with scratch_folder() as folder:
        server = Postgres(folder)
        if primary is None:
            server.run(
                "initdb", "--username=postgres", "--auth=trust", "--no-sync", "--encoding=UTF8", "--locale=C"
            )
        else:
            server.run(
                "pg_basebackup", "-d", primary.url, "--write-recovery-conf", "--checkpoint=fast", "--no-sync"
            )
        try:
            server.start()
            yield server
        finally:
            server.stop()


@contextmanager
def pgbouncer(url):
    """In transaction mode, with fewer server connections than a pool has. Gives its URL."""
    port = free_port()
    password = f" password={url.password}" if url.password else ""
    with scratch_folder() as folder:
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={url.host} port={url.port or 5432} user={url.username}{password}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n"
        )
        command = [program("pgbouncer", "pgbouncer"), "--quiet", folder / "pgbouncer.ini"]
        with subprocess.Popen(command, cwd=folder, **AS_USER) as process:
            try:
                eventually(lambda: is_listening(port))
                yield url.set(host="127.0.0.1", port=port)
            finally:
                process.kill()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def process(*arguments, environment=None, **options):
    environment = os.environ | (environment or {})
    with subprocess.Popen([sys.executable, *arguments], cwd=ROOT, env=environment, **options) as server:
        try:
            yield server
        finally:
            server.terminate()


@contextmanager
def served(target, **environment):
    # The socket listens before the server starts, so the first request simply waits.
    with socket.create_server(("127.0.0.1", 0)) as listener:
        arguments = ["-m", "uvicorn", target, "--fd", str(listener.fileno()), "--log-level", "warning"]
        with process(*arguments, environment=environment, pass_fds=[listener.fileno()]) as server:
            address = f"http://127.0.0.1:{listener.getsockname()[1]}"
            listener.close()
            with httpx2.Client(base_url=address, timeout=60, trust_env=False) as client:
                client.process = server
                yield client


class Inbox:
    """A handler for aiosmtpd. It puts off the next `busy` mails."""

    def __init__(self):
        self.mails, self.busy = [], 0

    async def handle_RCPT(self, server, session, envelope, address, options):
        envelope.rcpt_tos.append(address)
        return "550 unknown" if address.startswith("nobody") else "250 OK"

    async def handle_DATA(self, server, session, envelope):
        self.busy -= 1
        if self.busy >= 0:
            return "451 try later"
        self.mails.append(
            (envelope.rcpt_tos, email.message_from_bytes(envelope.content, policy=email.policy.default))
        )
        return "250 OK"
