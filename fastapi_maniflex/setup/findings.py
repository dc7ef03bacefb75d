"""Findings: declarations that work, but are unsafe to deploy.

Start-up logs a warning for each, and `maniflex check --production` fails on it. To add a kind of finding,
append a function to the registry's `safety_checks`.
"""

import logging
from collections.abc import Callable, Iterable
from typing import NamedTuple

from fastapi_maniflex.pipeline.state.catalog import Catalog

logger = logging.getLogger("fastapi_maniflex")


class Finding(NamedTuple):
    """One unsafe declaration."""

    # What `maniflex check --allow` takes. Of several findings with one name, only the last is reported.
    name: str
    # What is wrong, and then how to fix it. It has no full stop at the end.
    message: str


# It must not connect to a database, because `maniflex check` runs without one.
SafetyCheck = Callable[[Catalog], Iterable[Finding]]


def collect_findings(checks: Iterable[SafetyCheck], catalog: Catalog) -> list[Finding]:
    """Run the checks, and return one finding for each name."""
    by_name = {finding.name: finding for check in checks for finding in check(catalog)}
    return list(by_name.values())


def log_findings(checks: Iterable[SafetyCheck], catalog: Catalog) -> None:
    """Log a warning for each finding. The record's `finding` attribute holds its name."""
    for finding in collect_findings(checks, catalog):
        logger.warning("%s", finding.message, extra={"finding": finding.name})
