"""Features that restrict the request body."""

from collections.abc import Iterable

from fastapi_maniflex.errors import ConfigurationError, hint, validation_failed
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.markers import parse_size
from fastapi_maniflex.operations import WITH_BODY
from fastapi_maniflex.pipeline.state.extensions import FeatureStage, StagePosition, for_operations
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class BodyLimit(Feature):
    """Sets the maximum size of a model's request bodies. It overrides `Limits.body_bytes`."""

    _applies_to_actions = True
    _applies_once = True

    def __init__(self, size: int | str) -> None:
        self._size = Limits(body_bytes=parse_size("BodyLimit", size) or 0).body_bytes

    def _install(self, registration: Registration) -> None:
        registration.extensions.limits["body_bytes"] = self._size


class StrictKeys(Feature):
    """Rejects a body with 422 if one of its keys names no field.

    Read-only fields are still ignored, so a client can send back a row that it has read.
    """

    _applies_once = True

    def __init__(self, *, allow: Iterable[str] = ()) -> None:
        self._allow = (allow,) if isinstance(allow, str) else tuple(allow)
        if not all(isinstance(key, str) for key in self._allow):
            raise ConfigurationError('StrictKeys: allow= takes keys of a body, as in ["password_confirm"]')

    def _install(self, registration: Registration) -> None:
        registration.extensions.is_strict = True
        registration.extensions.extra_keys = set(self._allow)
        registration.extensions.stages.append(
            FeatureStage(StagePosition.STRICT_KEYS, refuse_unknown_keys, for_operations(*WITH_BODY))
        )


async def refuse_unknown_keys(ctx: OperationContext) -> None:
    """Raise 422 for the body's unknown keys, except for those in `allow`."""
    choices = [
        field.input_names[0] for field in (ctx.resource.gate.writable | ctx.resource.gate.inputs).values()
    ]
    choices += map(ctx.resource.model.alias_generator, ctx.resource.extensions.nested())
    unknown = [
        key for key in ctx.body if key in ctx.unknown_keys and key not in ctx.resource.extensions.extra_keys
    ]
    if unknown:
        raise validation_failed(
            (key[:60], f"There is no such field; {hint(key, choices)}") for key in unknown[:100]
        )
