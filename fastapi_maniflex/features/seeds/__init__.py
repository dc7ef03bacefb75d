"""The `Seed` feature: insert initial rows at start-up, once for each database."""

import inspect
import logging
import os
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from fastapi_maniflex.errors import ApiError, ConfigurationError, hint
from fastapi_maniflex.features.importing.options import IMPORT_OPTIONS, ImportOptions
from fastapi_maniflex.features.importing.writing import format_problem
from fastapi_maniflex.features.seeds.dependencies import dependency_scope
from fastapi_maniflex.features.seeds.files import load_file
from fastapi_maniflex.features.seeds.keys import advancing_sequences
from fastapi_maniflex.features.seeds.ledger import LEDGER, claim_seed
from fastapi_maniflex.features.seeds.ordering import parents_first
from fastapi_maniflex.pipeline.context import Context
from fastapi_maniflex.pipeline.state.catalog import Catalog
from fastapi_maniflex.routing.errors import as_api_error
from fastapi_maniflex.routing.registration import Registration, RegistrationHost
from fastapi_maniflex.setup.feature import Feature

logger = logging.getLogger("fastapi_maniflex")

SeedFunction = Callable[[Context], Awaitable[Any]]

_FILE_OPTIONS = IMPORT_OPTIONS.keys() - {"dry_run", "upsert"}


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
        for option in reading.keys() - _FILE_OPTIONS:
            advice = hint(option, {"name", *_FILE_OPTIONS})
            raise ConfigurationError(f"Seed has no option {option!r}; {advice}")
        if reading and not is_file:
            raise ConfigurationError(f"Seed: {min(reading)}= is for a file, not a function. Drop it")
        try:
            self._options = ImportOptions.parse({option: str(value) for option, value in reading.items()})
        except ApiError as error:
            raise ConfigurationError(f"Seed: {error.message}") from None

    def _install(self, registration: Registration) -> None:
        seeds: dict[str, Seed] = registration.feature_options.setdefault(Seed, {})
        problems = []
        if self._name in seeds:
            problems.append(f"two seeds are named {self._name!r}. Give the later one another name=")
        if registration.model and registration.model.view is not None:
            problems.append("a query model has no table to seed. Drop Seed")
        if registration.database.engine is None:
            problems.append("a seed has no request to take a session from. Pass the engine to Maniflex too")
        registration.problems += [f"{registration.name}: {problem}" for problem in problems]
        seeds[self._name] = self
        registration.extensions.has_seed_file |= isinstance(self._source, Traversable)
        registration.database.schema.add(LEDGER)

    def _install_shared(self, registration: Registration) -> None:
        registration.problems.append("A Seed belongs to one model. Pass it to that resource's use()")

    async def _run(self, registration: Registration, catalog: Catalog, app: Any) -> None:
        """Run the seed in its own transaction, unless it has run before."""
        resource = catalog.resources[registration.resource_id]
        source = self._source
        label = f"The seed {self._name!r} of {resource.model.name}"
        if isinstance(source, Traversable):
            label += f" ({source.name})"
        with _as_configuration_error(label):
            async with claim_seed(catalog, resource, registration.host.authorizer, self._name, label) as ctx:
                if ctx is None:
                    logger.info("%s is skipped: it has run before", label)
                    return
                logger.info("%s starts", label)
                if isinstance(source, Traversable):
                    async with dependency_scope(ctx, app, registration.host.session):
                        await load_file(ctx, source, self._options)
                else:
                    async with advancing_sequences(ctx):
                        await source(ctx)
        logger.info("%s is done", label)


async def run_seeds(host: RegistrationHost, catalog: Catalog, app: Any) -> None:
    """Run all seeds, parents first. Each commits separately, so a failure does not undo earlier ones."""
    seeded = [
        catalog.resources[cls].model
        for cls, registration in host.registrations.items()
        if Seed in registration.feature_options
    ]
    for model in parents_first(seeded):
        registration = host.registrations[model.resource_id]
        for seed in registration.feature_options[Seed].values():
            await seed._run(registration, catalog, app)


@contextmanager
def _as_configuration_error(label: str) -> Iterator[None]:
    """Convert an error in the block to a `ConfigurationError` that names the seed. A 503 is kept."""
    try:
        yield
    except ConfigurationError as error:
        raise ConfigurationError(*(f"{label} failed: {problem}" for problem in error.problems)) from None
    except Exception as error:
        api_error = as_api_error(error)
        if api_error is None:
            reason = ". ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
            raise ConfigurationError(f"{label} failed: {reason}") from error
        if api_error.status_code == 503:
            # Nothing is wrong with the seed, and a mounted app's request should still be told to retry.
            error.add_note(f"{label} could not be checked or run, so the app cannot start")
            raise
        details = api_error.details if isinstance(api_error.details, list) else []
        lines = [
            format_problem(detail)
            for detail in details
            if isinstance(detail, dict) and {"field", "message"} <= set(detail)
        ]
        lines = lines or [api_error.message]
        raise ConfigurationError(*(f"{label} failed: {line}" for line in lines)) from error
