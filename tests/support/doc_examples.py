"""Runs one page of the docs: its `python` blocks as one module, then its `http` blocks against `app`.

In a reply, a dict may leave keys out and "..." matches any value. `$name` in a request stands for
the variable of that name, or for that key of an earlier reply or its `meta`.
"""

import json
import re
import sys
import types
from string import Template

from fastapi.testclient import TestClient

EXCHANGE = re.compile(
    r"(?P<method>[A-Z]+) (?P<url>\S+) ?(?P<body>.*)\n"
    r"(?P<headers>(?:[\w-]+: .*\n)*)(?P<status>\d{3})(?P<reply>[\s\S]*)"
)


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


def matches(shown, actual):
    if isinstance(shown, dict) and isinstance(actual, dict):
        return all(key in actual and matches(value, actual[key]) for key, value in shown.items())
    if isinstance(shown, list) and isinstance(actual, list):
        return len(shown) == len(actual) and all(map(matches, shown, actual))
    return shown == "..." or (type(shown) is type(actual) and shown == actual)


def run(page):
    text = page.read_text()
    module = sys.modules["page"] = types.ModuleType("page")
    exec(compile("\n".join(blocks(text, "python")), str(page), "exec"), vars(module))
    exchanges = [part for block in blocks(text, "http") for part in block.strip().split("\n\n")]
    if not hasattr(module, "app"):
        assert not exchanges, "the page has requests but no app"
        return
    with TestClient(module.app) as client:
        for exchange in exchanges:
            # `$inc` is the API's own syntax. Any other unknown name is a mistake on the page.
            parts = EXCHANGE.fullmatch(Template(exchange).substitute(vars(module), inc="$inc"))
            headers = dict(line.split(": ", 1) for line in parts["headers"].splitlines())
            body = json.loads(parts["body"]) if parts["body"] else None
            response = client.request(parts["method"], parts["url"], json=body, headers=headers)
            report = f"{exchange}\n\ngave {response.status_code} {response.text}"
            assert response.status_code == int(parts["status"]), report
            assert not parts["reply"].strip() or matches(json.loads(parts["reply"]), response.json()), report
            if parts["reply"].strip().startswith("{"):
                vars(module).update(response.json() | response.json().get("meta", {}))
