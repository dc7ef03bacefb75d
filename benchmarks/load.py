"""One uvicorn worker on one core, and wrk on another."""

import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection
from pathlib import Path

CONNECTIONS = 16
SERVER_CORE, CLIENT_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))

_SCRIPT = """
math.randomseed(1)
request = function()
    local n = {first} + {step} * math.random(0, {count} - 1)
    local body = {body} and ({body}):gsub("<n>", n):gsub("<any>", math.random(1e9))
    return wrk.format({method}, (({path}):gsub("<n>", n)), {{ {headers} }}, body)
end
"""


@dataclass
class Request:
    """`<n>` in the path or the body stands for one of `numbers`, and `<any>` in the body for any number."""

    method: str
    path: str
    numbers: range = range(1)
    body: dict | None = None
    headers: dict = field(default_factory=dict)

    @property
    def all_headers(self):
        return self.headers | ({"Content-Type": "application/json"} if self.body else {})

    def script(self):
        return _SCRIPT.format(
            first=self.numbers.start,
            step=self.numbers.step,
            count=len(self.numbers),
            method=json.dumps(self.method),
            path=json.dumps(self.path),
            body=json.dumps(json.dumps(self.body)) if self.body else "(nil)",
            headers=", ".join(f"[{json.dumps(k)}] = {json.dumps(v)}" for k, v in self.all_headers.items()),
        )


class Server:
    def __init__(self, address, pid):
        self.address, self.pid = address, pid

    def send(self, request, number=0):
        body = (
            request.body
            and json.dumps(request.body).replace("<n>", str(number)).replace("<any>", "7").encode()
        )
        url = self.address + request.path.replace("<n>", str(number))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(
            urllib.request.Request(url, body, request.all_headers, method=request.method)
        ) as reply:
            return json.load(reply)

    def load(self, request, seconds, script=None):
        """How many requests were answered, and how many a second. A failed one does not count."""
        with tempfile.NamedTemporaryFile("w", suffix=".lua") as file:
            file.write(script or request.script())
            file.flush()
            options = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout", "30s", "-s", file.name]
            report = subprocess.check_output(
                ["taskset", "-c", str(CLIENT_CORE), "wrk", *options, self.address], text=True
            )
        count, rate = (
            int(re.search(r"(\d+) requests in", report)[1]),
            float(re.search(r"Requests/sec: +(\S+)", report)[1]),
        )
        if failed := re.search(r"Non-2xx or 3xx responses: (\d+)", report):
            print(f"  {failed[1]} of {count} requests failed", file=sys.stderr)
            return count - int(failed[1]), rate * (1 - int(failed[1]) / count)
        return count, rate

    def time_in_turn(self, method, requests):
        """Seconds for pairs of a path and a body, each sent when the last is answered."""
        encoded = [(path, body and json.dumps(body).encode()) for path, body in requests]
        with closing(HTTPConnection(self.address.removeprefix("http://"))) as connection:
            started = time.perf_counter()
            for path, body in encoded:
                connection.request(method, path, body, {"Content-Type": "application/json"})
                reply = connection.getresponse()
                assert reply.status < 300, reply.read()
                reply.read()
            return time.perf_counter() - started

    def cpu_ticks(self):
        return sum(map(int, Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()[11:13]))

    def megabytes(self, measure="VmRSS"):
        return int(re.search(rf"{measure}:\s+(\d+)", Path(f"/proc/{self.pid}/status").read_text())[1]) / 1024

    @contextmanager
    def growth(self):
        """Gives a list, which afterwards holds the megabytes that the peak lay above the start."""
        added, before = [], self.megabytes()
        # This resets the kernel's record of the peak.
        Path(f"/proc/{self.pid}/clear_refs").write_text("5")
        yield added
        added.append(self.megabytes("VmHWM") - before)


@contextmanager
def serving(contender, url, **environment):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        command = ["taskset", "-c", str(SERVER_CORE), sys.executable, "-m", "uvicorn"]
        command += [
            f"benchmarks.contenders.{contender}:app",
            "--fd",
            str(listener.fileno()),
            "--log-level",
            "error",
        ]
        environment = os.environ | {"DATABASE_URL": url} | environment
        with subprocess.Popen(command, env=environment, pass_fds=[listener.fileno()]) as process:
            try:
                address = f"http://127.0.0.1:{listener.getsockname()[1]}"
                listener.close()
                yield Server(address, process.pid)
            finally:
                process.kill()
