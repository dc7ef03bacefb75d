"""Features that change a response's headers or body."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.feature_support.credentials import Credentials, credentials_of
from fastapi_maniflex.feature_support.field_features import FieldFeature, require_sync_function
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import READING
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.pipeline.state.extensions import FeatureStage, StagePosition, for_operations
from fastapi_maniflex.pipeline.state.operation_context import OperationContext
from fastapi_maniflex.routing.registration import Registration, RegistrationHost
from fastapi_maniflex.setup.feature import Feature

# A valid header name and a valid header value.
_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_VALUE = re.compile(r"[!-~]([ -~]*[!-~])?")


class Headers(Feature):
    """Adds headers to every response that lacks them, including error responses."""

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
    """Lets clients cache list and read responses for `max_age` seconds.

    With `public`, proxies may also cache the response to an anonymous request.
    """

    _applies_once = True

    def __init__(self, max_age: int, *, public: bool = False) -> None:
        if isinstance(max_age, bool) or not isinstance(max_age, int) or max_age < 0:
            raise ConfigurationError(f"CacheControl: max_age is {max_age!r}. Give a whole number of seconds")
        self._max_age = max_age
        self._public = public
        # The results of `credentials_of`, by app and then by model.
        self._credentials_cache: WeakKeyDictionary[Any, dict[Registration, Credentials]] = WeakKeyDictionary()

    def _install(self, registration: Registration) -> None:
        self._install_shared(registration)
        registration.checks.append(self._problems)

    def _install_shared(self, registration: Registration) -> None:
        run = partial(self._allow_caching, registration.host)
        stage = FeatureStage(StagePosition.CACHE_CONTROL, run, for_operations(*READING))
        registration.extensions.stages.append(stage)

    def _problems(self, resource: CompiledResource) -> Iterator[str]:
        access = resource.access
        if self._public and (
            access.is_scoped or not any(access.rule(operation).allows(None) for operation in READING)
        ):
            yield f"{resource.model.name}: its replies depend on the caller. Drop public=True"

    async def _allow_caching(self, host: RegistrationHost, ctx: OperationContext) -> None:
        """Set Cache-Control and Vary on a 200 response. It is private if it may depend on the caller."""
        if ctx.response is None or ctx.response.status_code != 200:
            return
        callers = [ctx, *ctx.shared.callers.values()]
        registrations = [host.registrations[caller.resource.model.resource_id] for caller in callers]
        credentials = [self._credentials(registration, ctx.request.app) for registration in registrations]
        headers = sorted({"authorization", "cookie"}.union(*(used.headers for used in credentials)))
        depends_on_caller = (
            any(name in ctx.request.headers for name in headers)
            or any(used.is_guarded for used in credentials)
            or any(caller.principal is not None or caller.resource.access.is_scoped for caller in callers)
        )
        audience = "public" if self._public and not depends_on_caller else "private"
        ctx.response.headers.setdefault("Cache-Control", f"{audience}, max-age={self._max_age}")
        ctx.response.headers.add_vary_header(", ".join(headers).title())

    def _credentials(self, registration: Registration, app: Any) -> Credentials:
        cache = self._credentials_cache.setdefault(app, {})
        if registration not in cache:
            cache[registration] = credentials_of(registration, app)
        return cache[registration]


class Transform(FieldFeature):
    """Applies a function to a field's JSON value in every response, unless the value is null."""

    def __init__(self, field: str, function: Callable[[Any], Any]) -> None:
        super().__init__(field)
        self._function = require_sync_function("Transform", function)

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        earlier = model.transforms.get(self._fields[0])
        model.transforms[self._fields[0]] = (
            self._function if earlier is None else lambda value: self._function(earlier(value))
        )


class Redact(FieldFeature):
    """Hides a field, as `ReadableBy` does, in the requests for which `when(ctx)` is true."""

    def __init__(self, field: str, when: Callable[[Context], Any]) -> None:
        super().__init__(field)
        self._when = require_sync_function("Redact", when)

    def _problems(self, model: ModelSpec) -> Iterable[str]:
        return ["cannot hide a key, which is in every URL"] if model.fields[self._fields[0]].is_key else []

    def _add_to(self, registration: Registration, model: ModelSpec) -> None:
        redacted = registration.extensions.redacted
        name = self._fields[0]
        earlier = redacted.get(name)
        redacted[name] = self._when if earlier is None else lambda ctx: earlier(ctx) or self._when(ctx)


class Envelope(Feature):
    """Replaces `{"data", "meta"}` in successful responses with the result of `function(ctx, data, meta)`."""

    _applies_to_actions = True
    _applies_once = True

    def __init__(self, function: Callable[[Context, Any, dict[str, Any]], Any]) -> None:
        self._function = require_sync_function("Envelope", function)

    def _install(self, registration: Registration) -> None:
        registration.extensions.envelope = self._function
