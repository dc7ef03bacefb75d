"""Checks responses against the OpenAPI document of the app that sent them."""

import re

from jsonschema import Draft202012Validator


def conforming(client):
    """Make a test client fail on a successful response that its app's document does not describe."""
    document = client.app.openapi()

    def check(response):
        if not response.is_success or response.request.method == "OPTIONS":
            return
        response.read()
        request = response.request
        path = next(
            path
            for path in sorted(document["paths"], key=lambda path: path.count("{"))
            if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", path), request.url.path)
        )
        documented = document["paths"][path][request.method.lower()]["responses"][str(response.status_code)]
        assert ("content" in documented) == bool(response.content)
        if response.headers.get("content-type") == "application/json":
            schema = documented["content"]["application/json"]["schema"]
            Draft202012Validator(schema | {"components": document["components"]}).validate(response.json())

    client.event_hooks["response"].append(check)
    return client


def parameters_of(client, path, method="get"):
    """The schema of each of an operation's parameters, by name."""
    operation = client.app.openapi()["paths"][path][method]
    return {parameter["name"]: parameter["schema"] for parameter in operation.get("parameters", ())}
