"""The names that `tests/formats/` imports from here, because that folder is never edited.

Every other test imports them from `tests.support.harness`.
"""

from tests.support.harness import by_headers, column, created, data, error, new_base

__all__ = ["by_headers", "column", "created", "data", "error", "new_base"]
