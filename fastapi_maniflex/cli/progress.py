"""A progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fastapi_maniflex.errors import requires_extra


@contextmanager
def progress(extra: str, label: str | None = None) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar, and yield a `report(done, total)` function that updates it.

    `extra` names the package extra to suggest if tqdm is not installed.
    """
    with requires_extra(extra):
        from tqdm import tqdm
    # `disable=None` hides the bar when the output is not a terminal.
    with tqdm(desc=label, unit=" rows", disable=None) as bar:

        def report(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield report
