"""Decides which tests belong to the quick tier, which `pytest --quick` runs."""

from pathlib import Path

TESTS = Path(__file__).parents[1]

CORE_FOLDERS = {"access", "db", "model", "pipeline", "query", "routing", "setup"}

# The other folders are not even collected, because they import packages that the `test` extra leaves out.
QUICK_FOLDERS = CORE_FOLDERS | {
    "auth",
    "contract",
    "features",
    "formats",
    "hooks",
    "release",
    "storage",
    "stores",
}

# The `site` fixture repeats a test for each kind of session. The quick tier does that in these folders only.
SESSION_FOLDERS = {"db", "pipeline"}

SERVICE_FIXTURES = {"inbox", "mysql_url", "postgres_server", "redis_prefix", "s3_server"}

# A fixture such as `database_url` picks its service from its parameter, after the tests are collected.
SERVICE_PARAMETERS = {"kafka", "mysql", "nats", "postgres", "rabbit", "redis", "s3"}


def is_outside_quick_folders(path):
    return path.parent == TESTS and path.is_dir() and path.name not in QUICK_FOLDERS


def uses_service(item):
    """Return whether a test asks for a service, through a fixture or a parameter."""
    if SERVICE_FIXTURES.intersection(item.fixturenames):
        return True
    if not hasattr(item, "callspec"):
        return False
    values = item.callspec.params.values()
    return any(isinstance(value, str) and value in SERVICE_PARAMETERS for value in values)


def is_quick(item):
    if item.get_closest_marker("service") or item.get_closest_marker("slow"):
        return False
    mode = item.callspec.params.get("site", "owned") if hasattr(item, "callspec") else "owned"
    return mode == "owned" or (mode != "observed" and item.path.parent.name in SESSION_FOLDERS)
