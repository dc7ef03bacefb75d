"""A progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fastapi_maniflex.errors import extra_needed


@contextmanager
def progress(extra: str, label: str | None = None) -> Iterator[Callable[[int, int], None]]:
    """Gives what to tell how many rows are done, and of how many."""
    with extra_needed(extra):
        from tqdm import tqdm
    # The bar is for a person, so it stays out of a log.
    with tqdm(desc=label, unit=" rows", disable=None) as bar:

        def report(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield report
