"""The tools of one app, described once it has started."""

from dataclasses import replace
from functools import cached_property

from fastapi_maniflex.mcp.arguments import Signature, signatures_of
from fastapi_maniflex.mcp.feature import tools_of
from fastapi_maniflex.mcp.output_schemas import Outputs
from fastapi_maniflex.mcp.permissions import Right
from fastapi_maniflex.mcp.query_arguments import read_arguments
from fastapi_maniflex.mcp.tool import Tool
from fastapi_maniflex.routing.registration import RegistrationHost


class Toolbox:
    def __init__(self, host: RegistrationHost) -> None:
        self.host = host
        self._whole: dict[Tool, Signature] = {}

    @cached_property
    def tools(self) -> dict[str, Tool]:
        return {each.name: each for each in tools_of(self.host) if not each.endpoint.is_blocked}

    @cached_property
    def outputs(self) -> Outputs:
        return Outputs(self.host, self.tools.values())

    @cached_property
    def _signatures(self) -> dict[Tool, Signature]:
        return signatures_of(self.tools.values())

    def signature(self, tool: Tool, right: Right) -> Signature:
        signature, (arguments, definitions) = self._signatures[tool], read_arguments(tool, right)
        # A hook may declare `limit` too, and is then given the same one.
        declared = {each.name for each in arguments}
        kept = {
            name: each
            for name, each in signature.arguments.items()
            if each.place != "query" or each.name not in declared
        }
        merged = replace(signature, arguments=kept, definitions=signature.definitions | definitions)
        return merged.adding(arguments)

    def whole_signature(self, tool: Tool) -> Signature:
        """For a call, where it is the route that refuses what its caller may not name."""
        if tool not in self._whole:
            every = Right(relations=dict.fromkeys(tool.model.public_relations, frozenset()))
            self._whole[tool] = self.signature(tool, every)
        return self._whole[tool]
