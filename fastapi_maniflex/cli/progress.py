"""A progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fastapi_maniflex.errors import extra_needed


@contextmanager
def progress(extra: str, label: str | None = None) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar, and yield a `report(done, total)` function that updates it.

    `extra` names the package extra to suggest if tqdm is not installed.
    """
    with extra_needed(extra):
        from tqdm import tqdm
    # `disable=None` hides the bar when the output is not a terminal.
    with tqdm(desc=label, unit=" rows", disable=None) as bar:

        def report(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield report
