"""Handles one JSON-RPC message with the MCP SDK. No other module imports the SDK."""

import asyncio
import base64
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import anyio.to_thread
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
from fastapi_maniflex.mcp.output_schemas import OK_RESULT, is_bodiless
from fastapi_maniflex.mcp.permissions import DENIED_STATUSES, ToolPermission, check_permission
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.mcp.tool_call import build_subrequest
from fastapi_maniflex.mcp.toolbox import Toolbox
from fastapi_maniflex.pipeline.logs import REQUEST_ID_KEY, RequestLogger
from fastapi_maniflex.routing.errors import as_api_error


@dataclass
class MessageHandler:
    """Handles one MCP message.

    Each message gets its own SDK server, so nothing needs starting and any worker can take any message.
    """

    toolbox: Toolbox
    # The ASGI scope, with the caller's credentials.
    scope: dict[str, Any]
    # The message as this library parsed it. The SDK's parser would round a long decimal.
    message: Any
    # A 401 to raise. Only the HTTP status tells a client to authenticate, and a tool result cannot set it.
    challenge: ApiError | None = None
    # A placeholder that the SDK was given for a large result, and that result's JSON. The SDK would copy
    # every value several times, on the event loop.
    large_result: tuple[str, bytes] | None = None

    async def handle(self, body: bytes, **server_info: Any) -> Response:
        """Pass the request body to the SDK, and return its response."""
        server = Server(
            on_list_tools=self._list_tools,
            on_call_tool=self._call_tool,
            # No argument is sent as a header. Without this, the SDK lists every tool before each call.
            get_tool_input_schema=lambda name: None,
            **server_info,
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
        content = b"".join(message.get("body", b"") for message in sent)
        if self.large_result is not None:
            content = await anyio.to_thread.run_sync(_fill_in, content, *self.large_result)
        response = Response(content, sent[0]["status"])
        response.raw_headers = list(sent[0]["headers"])
        if self.large_result is not None:
            response.headers["content-length"] = str(len(content))
        return response

    async def _list_tools(self, context: Any, params: Any) -> types.ListToolsResult:
        """List the tools that the caller may use. If there are none, pass on any 401 from a guard."""
        listed = []
        challenge = None
        try:
            async with authorization_context(self.toolbox.host, self.scope) as ctx:
                for tool in self.toolbox.tools.values():
                    try:
                        listed.append(self._describe_tool(tool, await check_permission(ctx, tool)))
                    except HTTPException as refusal:
                        if refusal.status_code not in DENIED_STATUSES:
                            raise
                        if refusal.status_code == 401:
                            challenge = as_api_error(refusal)
        except Exception as error:
            raise MCPError(types.INTERNAL_ERROR, self._to_api_error(error).message) from None
        self.challenge = None if listed else challenge
        return types.ListToolsResult(tools=listed)

    def _describe_tool(self, tool: Tool, permission: ToolPermission) -> types.Tool:
        return types.Tool(
            name=tool.name,
            description=tool.description,
            input_schema=self.toolbox.signature(tool, permission).schema(permission.barred),
            output_schema=self.toolbox.outputs.schema(tool, permission),
            annotations=types.ToolAnnotations(**tool.hints),
        )

    async def _call_tool(self, context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        if (tool := self.toolbox.tools.get(params.name)) is None:
            raise MCPError(types.INVALID_PARAMS, f"there is no tool {quoted(params.name)}; list them again")
        try:
            signature = self.toolbox.full_signature(tool)
            arguments = self.message["params"].get("arguments") or {}
            response = await build_subrequest(tool, signature, arguments, self.scope).send()
        except Exception as error:
            return self._error_result(self._to_api_error(error))
        if response.status < 300:
            return self._large_result(tool, response) or _success_result(tool, response)
        failure = response.error
        if failure.code == "REFUSED" and failure.details is None:
            # The app's own handler responded in a custom format, so pass its body on.
            failure.details = response.json
        return self._error_result(failure)

    def _large_result(self, tool: Tool, response: SubrequestResponse) -> types.CallToolResult | None:
        """Return a result with placeholders for a large envelope, or None for any other response."""
        action = tool.route_key.action
        if response.large is None or is_bodiless(tool) or (action and action.response_model is None):
            return None
        json = response.body
        if "etag" in response.headers:
            json = b'%s,"etag":%s}' % (json[:-1], to_json(response.headers["etag"]))
        placeholder = secrets.token_hex(16)
        self.large_result = (placeholder, json)
        content = types.TextContent(text=f"text-{placeholder}")
        return types.CallToolResult(content=[content], structured_content={placeholder: 0})

    def _to_api_error(self, error: Exception) -> ApiError:
        """Convert an exception to an `ApiError`. An unexpected one is logged and becomes a generic 500.

        Otherwise the SDK would send the text of the exception to the client.
        """
        if api_error := as_api_error(error):
            return api_error
        logger = RequestLogger(Request(self.scope), self.toolbox.host.settings.service_name)
        logger.error("Request %s failed", self.scope[REQUEST_ID_KEY], exc_info=error)
        return ApiError(500, "INTERNAL_ERROR", "the server could not complete the request")

    def _error_result(self, error: ApiError) -> types.CallToolResult:
        if error.status_code == 401:
            self.challenge = error
        payload = {"status": error.status_code, "code": error.code, "message": error.message}
        optional = {"details": error.details, "retry_after": (error.headers or {}).get("retry-after")}
        payload |= {name: value for name, value in optional.items() if value is not None}
        # Send only text: some clients validate structured content against the output schema even in an error.
        return types.CallToolResult(content=[_text({"error": payload})], is_error=True)


def _fill_in(content: bytes, placeholder: str, json: bytes) -> bytes:
    """Replace the placeholders in the SDK's response with a result's JSON, once as text and once as is."""
    # JSON has no control characters, so only these two need escaping.
    text = json.replace(b"\\", b"\\\\").replace(b'"', b'\\"')
    parts = re.split(rb'(text-%(id)s|\{\s*"%(id)s":\s*0\s*\})' % {b"id": placeholder.encode()}, content)
    parts[1::2] = [json if part.startswith(b"{") else text for part in parts[1::2]]
    return b"".join(parts)


def _success_result(tool: Tool, response: SubrequestResponse) -> types.CallToolResult:
    """Convert a route's successful response to a tool result."""
    action = tool.route_key.action
    if is_bodiless(tool):
        result: dict[str, Any] = OK_RESULT
    elif action is not None and action.response_model is None:
        return types.CallToolResult(content=[_raw_content(tool, response)])
    elif isinstance(response.json, dict) and "data" in response.json:
        result = response.json | ({"etag": response.headers["etag"]} if "etag" in response.headers else {})
    else:
        # A hook or a handler has answered with a response of its own.
        is_text = response.json is None and response.body
        result = {"data": response.body.decode(errors="replace") if is_text else response.json}
    return types.CallToolResult(content=[_text(result)], structured_content=result)


def _text(value: Mapping[str, Any]) -> types.TextContent:
    return types.TextContent(text=to_json(value).decode())


def _raw_content(tool: Tool, response: SubrequestResponse) -> types.ContentBlock:
    """Return a response's body unchanged: as text, or as an embedded file if it is not UTF-8."""
    try:
        return types.TextContent(text=response.body.decode())
    except UnicodeDecodeError:
        blob = base64.b64encode(response.body).decode()
        media_type = response.headers.get("content-type")
        file = types.BlobResourceContents(uri=f"tool:{tool.name}", mime_type=media_type, blob=blob)
        return types.EmbeddedResource(resource=file)
