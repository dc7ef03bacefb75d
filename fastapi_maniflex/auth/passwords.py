"""Hashing and checking passwords."""

import asyncio
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, Literal, TypeVar

from pydantic import SecretStr

from fastapi_maniflex.errors import ConfigurationError, hint, requires_extra
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.pipeline.state.catalog import CompiledResource
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature

T = TypeVar("T")

_MAX_BYTES = {"argon2": 1024, "bcrypt": 72}
_HASH_LENGTH = {"argon2": 128, "bcrypt": 60}
# An Argon2 hash takes 64 MB while it runs.
_MAX_THREADS = 4


class Passwords:
    """Hashes passwords with one scheme, and verifies Argon2 and bcrypt hashes alike.

    `settings` are passed to passlib, as in `rounds=4`.
    """

    def __init__(self, scheme: Literal["argon2", "bcrypt"] = "argon2", **settings: Any) -> None:
        with requires_extra("auth"):
            from passlib.context import CryptContext
        if scheme not in _MAX_BYTES:
            raise ConfigurationError(f"Passwords: there is no scheme {scheme!r}; {hint(scheme, _MAX_BYTES)}")
        self._scheme = scheme
        options: dict[str, Any] = {f"{scheme}__{name}": value for name, value in settings.items()}
        self._context = CryptContext(list(_MAX_BYTES), default=scheme, **options)
        self._threads = ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS), "maniflex-hash")

    async def hash(self, password: str) -> str:
        """Return the password's hash. Raise `ValueError` if the password is too long for the scheme."""
        if len(password.encode()) > _MAX_BYTES[self._scheme]:
            raise ValueError(f"A password may have at most {_MAX_BYTES[self._scheme]} bytes")
        return await self._run(self._context.hash, password)

    async def verify(self, password: str, hashed: str | SecretStr | None) -> bool:
        """Return whether the password matches the hash.

        Pass None as the hash for an unknown user. That takes as long as a wrong password, so the timing does
        not reveal which users exist.
        """
        stored = hashed.get_secret_value() if isinstance(hashed, SecretStr) else hashed
        return await self._run(self._verify, password, stored)

    def _verify(self, password: str, hashed: str | None) -> bool:
        with suppress(ValueError):
            if hashed:
                return bool(self._context.verify(password, hashed))
        self._context.dummy_verify()
        return False

    async def _run(self, function: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, function, *arguments)


class HashField(Feature):
    """Stores a field as a password hash. Validators and hooks up to the DB step see the password itself.

    With `source`, the password comes from that field of the app's request class, which is no column.
    """

    _must_match_a_model = True

    def __init__(self, name: str, passwords: Passwords | None = None, *, source: str | None = None) -> None:
        self._name = name
        self._source = source
        self._passwords = passwords or Passwords()

    def _applies_to(self, model: ModelSpec) -> bool:
        return self._name in model.fields

    def _install(self, registration: Registration) -> None:
        fields = registration.model.fields if registration.model else {}
        field = fields.get(self._name)
        subject = f"{registration.name}.{self._name}"
        if field is None:
            registration.problems.append(f"{subject}: HashField names no field; {hint(self._name, fields)}")
            return
        length = _HASH_LENGTH[self._passwords._scheme]
        if field.codec.kind is not Kind.TEXT or (field.codec.sql_type.length or length) < length:
            registration.problems.append(
                f"{subject}: a hash needs a text column of {length} characters. Give the field sa_type=Text"
            )
        default = field.info.default
        default = default.get_secret_value() if isinstance(default, SecretStr) else default

        async def encode(password: str) -> str:
            # Hashing the default would make it the password of everyone who has set none.
            return password if password == default else await self._passwords.hash(password)

        registration.encoders[self._name] = encode
        if self._source is not None:
            registration.extensions.hashed_inputs[self._source] = self._name
            registration.checks.append(partial(self._source_problems, registration))

    def _source_problems(self, registration: Registration, resource: CompiledResource) -> Iterator[str]:
        resources = registration.host.registrations.values()
        classes = [
            cls for each in resources if each.cls is registration.cls for cls in each.app_classes.values()
        ]
        if self._source in resource.model.fields or not any(
            self._source in cls.model_fields for cls in classes
        ):
            yield (
                f"{resource.model.name}.{self._name}: HashField reads {self._source!r}, which must be "
                "a field of the create or update class of Schemas, and no column"
            )
