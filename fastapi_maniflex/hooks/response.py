"""What a reply looks like."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.feature_support.credentials import Credentials, credentials_of
from fastapi_maniflex.feature_support.field_features import FieldFeature, plain_function
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import READING
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.extensions import FeatureStage, StagePosition, for_operations
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration, RegistrationHost
from fastapi_maniflex.setup.feature import Feature

_NAME, _VALUE = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII), re.compile(r"[!-~]([ -~]*[!-~])?")


class Headers(Feature):
    """Adds headers to every reply that lacks them, errors too."""

    _applies_to_actions = True

    def __init__(self, headers: Mapping[str, str]) -> None:
        for name, value in headers.items():
            if not (_NAME.fullmatch(name) and isinstance(value, str) and _VALUE.fullmatch(value)):
                raise ConfigurationError(
                    f"Headers: {name!r}: {value!r} is not a header. Use one line of ASCII"
                )
        self._headers = {name.lower().encode(): value.encode() for name, value in headers.items()}

    def _install(self, registration: Registration) -> None:
        registration.extensions.headers |= self._headers

    def _install_shared(self, registration: Registration) -> None:
        registration.extensions.headers = self._headers | registration.extensions.headers


class CacheControl(Feature):
    """Lets a client keep a read for some seconds. With `public`, proxies may keep an anonymous one."""

    _applies_once = True

    def __init__(self, max_age: int, *, public: bool = False) -> None:
        if isinstance(max_age, bool) or not isinstance(max_age, int) or max_age < 0:
            raise ConfigurationError(f"CacheControl: max_age is {max_age!r}. Give a whole number of seconds")
        self._max_age, self._public = max_age, public
        # By app, and then by model.
        self._known: WeakKeyDictionary[Any, dict[Registration, Credentials]] = WeakKeyDictionary()

    def _install(self, registration: Registration) -> None:
        self._install_shared(registration)
        registration.checks.append(self._problems)

    def _install_shared(self, registration: Registration) -> None:
        registration.extensions.stages.append(
            FeatureStage(
                StagePosition.CACHE_CONTROL,
                partial(self._allow_caching, registration.host),
                for_operations(*READING),
            )
        )

    def _problems(self, resource: CompiledResource) -> Iterator[str]:
        if self._public and (
            resource.access.is_scoped or not any(resource.access.rule(each).allows(None) for each in READING)
        ):
            yield f"{resource.model.name}: its replies depend on the caller. Drop public=True"

    async def _allow_caching(self, host: RegistrationHost, ctx: OperationContext) -> None:
        if ctx.response is None or ctx.response.status_code != 200:
            return
        callers, request = [ctx, *ctx.shared.callers.values()], ctx.request
        read = [
            self._credentials(host.registrations[each.resource.model.cls], request.app) for each in callers
        ]
        headers = sorted({"authorization", "cookie"}.union(*(each.headers for each in read)))
        is_anyones = not (
            any(name in request.headers for name in headers)
            or any(each.is_guarded for each in read)
            or any(each.principal is not None or each.resource.access.is_scoped for each in callers)
        )
        audience = "public" if self._public and is_anyones else "private"
        ctx.response.headers.setdefault("Cache-Control", f"{audience}, max-age={self._max_age}")
        ctx.response.headers.add_vary_header(", ".join(headers).title())

    def _credentials(self, registration: Registration, app: Any) -> Credentials:
        known = self._known.setdefault(app, {})
        if registration not in known:
            known[registration] = credentials_of(registration, app)
        return known[registration]


class Transform(FieldFeature):
    """Changes a field's JSON value in every reply, unless it is null."""

    def __init__(self, field: str, function: Callable[[Any], Any]) -> None:
        super().__init__(field)
        self._function = plain_function("Transform", function)

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        earlier = model.transforms.get(self._fields[0])
        model.transforms[self._fields[0]] = (
            self._function if earlier is None else lambda value: self._function(earlier(value))
        )


class Redact(FieldFeature):
    """Conceals a field, as `ReadableBy` does, in the requests for which a function of `ctx` is true."""

    def __init__(self, field: str, when: Callable[[OperationContext], Any]) -> None:
        super().__init__(field)
        self._when = plain_function("Redact", when)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        return ["cannot hide a key, which is in every URL"] if model.fields[self._fields[0]].is_key else []

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        redacted, name = registration.extensions.redacted, self._fields[0]
        earlier = redacted.get(name)
        redacted[name] = self._when if earlier is None else lambda ctx: earlier(ctx) or self._when(ctx)


class Envelope(Feature):
    """Replaces `{"data", "meta"}` in successful replies with what `function(ctx, data, meta)` gives."""

    _applies_to_actions = True
    _applies_once = True

    def __init__(self, function: Callable[[OperationContext, Any, dict[str, Any]], Any]) -> None:
        self._function = plain_function("Envelope", function)

    def _install(self, registration: Registration) -> None:
        registration.extensions.envelope = self._function
