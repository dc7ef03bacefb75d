"""Reports a missing private name at the place where it is needed."""

from collections.abc import Iterator
from contextlib import contextmanager

from fastapi_maniflex._compat.checks import unsupported


@contextmanager
def required(package: str, feature: str) -> Iterator[None]:
    """Raise `ConfigurationError`, naming the package and its version, if the block misses a name or a key."""
    try:
        yield
    except (AttributeError, KeyError) as error:
        raise unsupported(package, feature) from error
