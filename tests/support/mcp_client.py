"""An MCP client for the tests."""

import json

from jsonschema import Draft202012Validator

from fastapi_maniflex.mcp import mcp_router


def rpc(client, method, **params):
    return client.post("/mcp", json={"jsonrpc": "2.0", "id": 7, "method": method, "params": params})


class Agent:
    """Holds each call that succeeds, and its result, to the schemas that were listed."""

    def __init__(self, site, mfx, app=None, **options):
        app = app or site.app(mfx)
        app.include_router(mcp_router(mfx, **options), prefix="/mcp")
        self.client = site.serve(app)

    def using(self, key):
        self.client.headers["X-API-Key"] = key
        return self

    @property
    def tools(self):
        return {each["name"]: each for each in rpc(self.client, "tools/list").json()["result"]["tools"]}

    def result(self, tool, arguments):
        return rpc(self.client, "tools/call", name=tool, arguments=arguments).json()["result"]

    def call(self, tool, /, **arguments):
        result, listed = self.result(tool, arguments), self.tools[tool]
        assert not result["isError"], result
        Draft202012Validator(listed["inputSchema"]).validate(arguments)
        Draft202012Validator(listed["outputSchema"]).validate(result["structuredContent"])
        assert json.loads(result["content"][0]["text"]) == result["structuredContent"]
        return result["structuredContent"]

    def fails(self, tool, /, **arguments):
        result = self.result(tool, arguments)
        assert result["isError"], result
        return json.loads(result["content"][0]["text"])["error"]

    def arguments(self, tool):
        return self.tools[tool]["inputSchema"]["properties"]
