"""The registry of an app's MCP tools and their schemas."""

from dataclasses import replace
from functools import cached_property

from fastapi_maniflex.mcp.arguments import Signature, signatures_of
from fastapi_maniflex.mcp.feature import tools_of
from fastapi_maniflex.mcp.output_schemas import OutputSchemas
from fastapi_maniflex.mcp.permissions import ToolPermission
from fastapi_maniflex.mcp.query_arguments import query_arguments
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.routing.registration import RegistrationHost


class Toolbox:
    """An app's tools, with their signatures and output schemas. They are built lazily, after start-up."""

    def __init__(self, host: RegistrationHost) -> None:
        self.host = host
        self._full_signatures: dict[Tool, Signature] = {}

    @cached_property
    def tools(self) -> dict[str, Tool]:
        return {tool.name: tool for tool in tools_of(self.host) if not tool.endpoint.is_blocked}

    @cached_property
    def outputs(self) -> OutputSchemas:
        return OutputSchemas(self.host, self.tools.values())

    @cached_property
    def _signatures(self) -> dict[Tool, Signature]:
        return signatures_of(self.tools.values())

    def signature(self, tool: Tool, permission: ToolPermission) -> Signature:
        """Return a tool's signature, with the query arguments that this permission allows."""
        signature = self._signatures[tool]
        arguments, definitions = query_arguments(tool, permission)
        # A hook may declare a parameter such as `limit` too. Both then share one argument.
        declared = {argument.name for argument in arguments}
        kept = {
            name: argument
            for name, argument in signature.arguments.items()
            if argument.location != "query" or argument.name not in declared
        }
        merged = replace(signature, arguments=kept, definitions=signature.definitions | definitions)
        return merged.with_arguments(arguments)

    def full_signature(self, tool: Tool) -> Signature:
        """Return a tool's signature regardless of permissions.

        Calls are checked against this one, because the route itself refuses what the caller may not use.
        """
        if tool not in self._full_signatures:
            unrestricted = ToolPermission(relations=dict.fromkeys(tool.model.public_relations, frozenset()))
            self._full_signatures[tool] = self.signature(tool, unrestricted)
        return self._full_signatures[tool]
