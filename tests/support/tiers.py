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


# Every full run has these on MySQL: the core, the races and the access matrix. `--mysql` runs the rest too.
MYSQL_FILES = {
    *(
        "test_crud",
        "test_queries",
        "test_where_property",
        "test_cursors",
        "test_json_filters",
        "test_relations",
    ),
    *("test_concurrency", "test_matrix", "test_mysql", "test_batches", "test_history", "test_jobs"),
    *("test_idempotency", "test_events", "test_query_models", "test_stored_values", "test_serve_and_reflect"),
}
# These fill their tables with another database's SQL, or with longer text than a plain `str` column holds.
NOT_MYSQL_FILES = {"test_time_zones", "test_query_cost", "test_response_size", "test_fast_paths_differential"}
# These also run there on the app's own sessions.
MYSQL_SESSION_FILES = {"test_crud", "test_matrix", "test_mysql"}


def suits_databases(item, *, only_mysql):
    """Return whether a test belongs in this run, going by the database that it uses."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if parameters.get("database_url") != "mysql":
        return not only_mysql or "mysql_url" in item.fixturenames
    is_unsuited = item.get_closest_marker("not_mysql") or item.path.stem in NOT_MYSQL_FILES
    if is_unsuited or item.path.parent.name == "migrations" or parameters.get("site") == "observed":
        return False
    is_owned = parameters.get("site", "owned") == "owned"
    return only_mysql or item.path.stem in (MYSQL_FILES if is_owned else MYSQL_SESSION_FILES)
