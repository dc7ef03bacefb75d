"""Rows that a database gets once, at start-up."""

import inspect
import logging
import os
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from fastapi_maniflex.errors import ApiError, ConfigurationError, hint
from fastapi_maniflex.features.importing.options import OPTIONS, Options
from fastapi_maniflex.features.importing.writing import fault_line
from fastapi_maniflex.features.seeds.dependencies import dependency_scope
from fastapi_maniflex.features.seeds.files import load_file
from fastapi_maniflex.features.seeds.keys import moving_sequences
from fastapi_maniflex.features.seeds.ledger import LEDGER, claimed
from fastapi_maniflex.features.seeds.ordering import parents_first
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.routing.errors import as_api_error
from fastapi_maniflex.routing.registration import Registration, RegistrationHost
from fastapi_maniflex.setup.feature import Feature

logger = logging.getLogger("fastapi_maniflex")

SeedFunction = Callable[[Context], Awaitable[Any]]

_READING = OPTIONS.keys() - {"dry_run", "upsert"}


class Seed(Feature):
    """Fills a model from a file or by an async function of `ctx`, once for each database.

    `name` tells one model's seeds apart. `reading` takes an import's options, such as `dates="dmy"`.
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | Traversable | SeedFunction,
        *,
        name: str = "default",
        **reading: str | int,
    ) -> None:
        self._source = Path(source) if isinstance(source, str | os.PathLike) else source
        self._name = name
        is_file = isinstance(self._source, Traversable)
        if not (is_file or inspect.iscoroutinefunction(source)):
            raise ConfigurationError(f"Seed: {source!r} is no source. Pass a path, or an async def of ctx")
        if not (isinstance(name, str) and name):
            raise ConfigurationError(f'Seed: name={name!r} is not usable. Write one like "extras"')
        for option in reading.keys() - _READING:
            raise ConfigurationError(f"Seed has no option {option!r}; {hint(option, {'name', *_READING})}")
        if reading and not is_file:
            raise ConfigurationError(f"Seed: {min(reading)}= is for a file, not a function. Drop it")
        try:
            self._options = Options.of({option: str(value) for option, value in reading.items()})
        except ApiError as error:
            raise ConfigurationError(f"Seed: {error.message}") from None

    def _install(self, registration: Registration) -> None:
        seeds: dict[str, Seed] = registration.feature_options.setdefault(Seed, {})
        faults = []
        if self._name in seeds:
            faults.append(f"two seeds are named {self._name!r}. Give the later one another name=")
        if registration.model and registration.model.view is not None:
            faults.append("a query model has no table to seed. Drop Seed")
        if registration.database.engine is None:
            faults.append("a seed has no request to take a session from. Pass the engine to Maniflex too")
        registration.problems += [f"{registration.name}: {fault}" for fault in faults]
        seeds[self._name] = self
        registration.extensions.has_seed_file |= isinstance(self._source, Traversable)
        registration.database.schema.add(LEDGER)

    def _install_shared(self, registration: Registration) -> None:
        registration.problems.append("A Seed belongs to one model. Pass it to that resource's use()")

    async def _run(self, registration: Registration, catalog: Catalog, app: Any) -> None:
        resource, source = catalog.resources[registration.cls], self._source
        label = f"The seed {self._name!r} of {resource.model.name}"
        label += f" ({source.name})" if isinstance(source, Traversable) else ""
        with _explained(label):
            async with claimed(catalog, resource, registration.host.authorizer, self._name, label) as ctx:
                if ctx is None:
                    logger.info("%s is skipped: it has run before", label)
                    return
                logger.info("%s starts", label)
                if isinstance(source, Traversable):
                    async with dependency_scope(ctx, app, registration.host.session):
                        await load_file(ctx, source, self._options)
                else:
                    async with moving_sequences(ctx):
                        await source(ctx)
        logger.info("%s is done", label)


async def run_seeds(host: RegistrationHost, catalog: Catalog, app: Any) -> None:
    """Each has a transaction of its own, so those before a failure stay done."""
    seeded = [
        catalog.resources[cls].model
        for cls, each in host.registrations.items()
        if Seed in each.feature_options
    ]
    for model in parents_first(seeded):
        registration = host.registrations[model.cls]
        for seed in registration.feature_options[Seed].values():
            await seed._run(registration, catalog, app)


@contextmanager
def _explained(label: str) -> Iterator[None]:
    try:
        yield
    except ConfigurationError as error:
        raise ConfigurationError(*(f"{label} failed: {each}" for each in error.problems)) from None
    except Exception as error:
        known = as_api_error(error)
        if known is None:
            reason = ". ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
            raise ConfigurationError(f"{label} failed: {reason}") from error
        if known.status_code == 503:
            # Nothing is wrong with the seed, and a mounted app's request should still be told to retry.
            error.add_note(f"{label} could not be checked or run, so the app cannot start")
            raise
        details = known.details if isinstance(known.details, list) else []
        lines = [
            fault_line(each)
            for each in details
            if isinstance(each, dict) and {"field", "message"} <= set(each)
        ]
        raise ConfigurationError(*(f"{label} failed: {each}" for each in lines or [known.message])) from error
