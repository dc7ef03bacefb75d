"""Answers one message with the SDK. Only this module imports it."""

import asyncio
import base64
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mcp import MCPError, types
from mcp.server import Server
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from pydantic_core import to_json
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Message

from fastapi_maniflex.adapters.auth import authorization_context
from fastapi_maniflex.adapters.subrequest import SubrequestResponse
from fastapi_maniflex.errors import ApiError, quoted
from fastapi_maniflex.mcp.output_schemas import DONE, is_bodiless
from fastapi_maniflex.mcp.permissions import REFUSALS, Right, right_to
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.mcp.tool_call import request_for
from fastapi_maniflex.mcp.toolbox import Toolbox
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY, RequestLogger
from fastapi_maniflex.routing.errors import as_api_error


@dataclass
class Exchange:
    """It has a server of its own, so that nothing needs starting and any worker can take any message."""

    toolbox: Toolbox
    # With the caller's credentials.
    scope: dict[str, Any]
    # As the library reads JSON. The SDK would round a long decimal.
    message: Any
    # A client learns that it must log in from the status of the reply, which no tool result can set.
    challenge: ApiError | None = None

    async def answer(self, body: bytes, **about: Any) -> Response:
        server = Server(
            on_list_tools=self._list_tools,
            on_call_tool=self._call_tool,
            # No argument is sent as a header. Without this, the SDK lists every tool before each call.
            get_tool_input_schema=lambda name: None,
            **about,
        )
        manager = StreamableHTTPSessionManager(
            server, json_response=True, stateless=True, max_request_body_size=len(body)
        )
        unread: list[Message] = [{"type": "http.request", "body": body}]
        sent: list[Message] = []

        async def receive() -> Message:
            return unread.pop() if unread else await asyncio.Future()

        async def send(message: Message) -> None:
            sent.append(message)

        async with manager.run():
            await manager.handle_request(dict(self.scope), receive, send)
        if self.challenge is not None:
            raise self.challenge
        response = Response(b"".join(each.get("body", b"") for each in sent), sent[0]["status"])
        response.raw_headers = list(sent[0]["headers"])
        return response

    async def _list_tools(self, context: Any, params: Any) -> types.ListToolsResult:
        listed, challenge = [], None
        try:
            async with authorization_context(self.toolbox.host, self.scope) as ctx:
                for tool in self.toolbox.tools.values():
                    try:
                        listed.append(self._described(tool, await right_to(ctx, tool)))
                    except HTTPException as refusal:
                        if refusal.status_code not in REFUSALS:
                            raise
                        challenge = as_api_error(refusal) if refusal.status_code == 401 else challenge
        except Exception as error:
            raise MCPError(types.INTERNAL_ERROR, self._explained(error).message) from None
        self.challenge = None if listed else challenge
        return types.ListToolsResult(tools=listed)

    def _described(self, tool: Tool, right: Right) -> types.Tool:
        return types.Tool(
            name=tool.name,
            description=tool.description,
            input_schema=self.toolbox.signature(tool, right).schema(right.barred),
            output_schema=self.toolbox.outputs.schema(tool, right),
            annotations=types.ToolAnnotations(**tool.hints),
        )

    async def _call_tool(self, context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        if (tool := self.toolbox.tools.get(params.name)) is None:
            raise MCPError(types.INVALID_PARAMS, f"there is no tool {quoted(params.name)}; list them again")
        try:
            signature = self.toolbox.whole_signature(tool)
            arguments = self.message["params"].get("arguments") or {}
            reply = await request_for(tool, signature, arguments, self.scope).send()
        except Exception as error:
            return self._failure(self._explained(error))
        if reply.status < 300:
            return _success(tool, reply)
        failure = reply.error
        if failure.code == "REFUSED" and failure.details is None:
            # The app's own handler has put it in a form of its own.
            failure.details = reply.json
        return self._failure(failure)

    def _explained(self, error: Exception) -> ApiError:
        """The SDK would send the text of an exception to the client."""
        if known := as_api_error(error):
            return known
        logger = RequestLogger(Request(self.scope), self.toolbox.host.settings.service_name)
        logger.error("Request %s failed", self.scope[REQUEST_ID_KEY], exc_info=error)
        return ApiError(500, "INTERNAL_ERROR", "the server could not complete the request")

    def _failure(self, error: ApiError) -> types.CallToolResult:
        if error.status_code == 401:
            self.challenge = error
        told = {"status": error.status_code, "code": error.code, "message": error.message}
        more = {"details": error.details, "retry_after": (error.headers or {}).get("retry-after")}
        told |= {name: value for name, value in more.items() if value is not None}
        # As text alone, since some clients hold structured content to the output schema even in an error.
        return types.CallToolResult(content=[_text({"error": told})], is_error=True)


def _success(tool: Tool, reply: SubrequestResponse) -> types.CallToolResult:
    action = tool.served.action
    if is_bodiless(tool):
        result: dict[str, Any] = DONE
    elif action is not None and action.response_model is None:
        return types.CallToolResult(content=[_as_it_is(tool, reply)])
    elif isinstance(reply.json, dict) and "data" in reply.json:
        result = reply.json | ({"etag": reply.headers["etag"]} if "etag" in reply.headers else {})
    else:
        # A hook or a handler has answered with a response of its own.
        is_text = reply.json is None and reply.body
        result = {"data": reply.body.decode(errors="replace") if is_text else reply.json}
    return types.CallToolResult(content=[_text(result)], structured_content=result)


def _text(value: Mapping[str, Any]) -> types.TextContent:
    return types.TextContent(text=to_json(value).decode())


def _as_it_is(tool: Tool, reply: SubrequestResponse) -> types.ContentBlock:
    try:
        return types.TextContent(text=reply.body.decode())
    except UnicodeDecodeError:
        blob, media_type = base64.b64encode(reply.body).decode(), reply.headers.get("content-type")
        file = types.BlobResourceContents(uri=f"tool:{tool.name}", mime_type=media_type, blob=blob)
        return types.EmbeddedResource(resource=file)
