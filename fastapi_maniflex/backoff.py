"""How long to wait before trying again."""

import random


def backoff(failures: int, first: float, longest: float) -> float:
    """It doubles with each failure. The jitter keeps workers that failed together from returning together."""
    return min(longest, first * 2.0 ** min(max(failures - 1, 0), 32)) * random.uniform(0.5, 1)
