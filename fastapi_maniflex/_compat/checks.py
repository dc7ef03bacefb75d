"""Stops start-up if an installed package no longer behaves as the library needs it to."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from importlib.metadata import version

from fastapi_maniflex.errors import ConfigurationError


def unsupported(package: str, feature: str) -> ConfigurationError:
    """Return the error for a feature that cannot work with the installed version of a package."""
    return ConfigurationError(
        f"fastapi-maniflex cannot {feature} with {package} {version(package)}. "
        f"Upgrade fastapi-maniflex, or install an earlier {package}"
    )


@contextmanager
def required(package: str, feature: str) -> Iterator[None]:
    """Raise the error of `unsupported` if the block, such as an import, meets a missing name."""
    try:
        yield
    except (ImportError, AttributeError, KeyError) as error:
        raise unsupported(package, feature) from error


def startup_check(package: str, feature: str) -> Callable[[Callable[[], bool]], Callable[[], None]]:
    """Turn a function that tries out a behaviour into one that raises unless the behaviour works.

    `feature` completes the sentence "fastapi-maniflex cannot ...". A check that passes runs only once.
    """

    def decorate(probe: Callable[[], bool]) -> Callable[[], None]:
        @cache
        @wraps(probe)
        def check() -> None:
            try:
                works = probe()
            except Exception as error:
                raise unsupported(package, feature) from error
            if not works:
                raise unsupported(package, feature)

        return check

    return decorate
