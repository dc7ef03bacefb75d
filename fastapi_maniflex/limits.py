"""Defines the limit on every size and depth that a client controls."""

from dataclasses import dataclass, fields

from fastapi_maniflex.errors import ConfigurationError


@dataclass(frozen=True, kw_only=True, slots=True)
class Limits:
    """The limits on what a request may send or ask for. Pass an instance to `Maniflex(limits=...)`."""

    body_bytes: int = 4 * 1024 * 1024
    body_depth: int = 64
    default_page_size: int = 20
    page_size: int = 200
    exact_count: int = 10_000
    filters: int = 32
    where_depth: int = 8
    list_values: int = 1_000
    query_values: int = 5_000
    pattern_length: int = 1_000
    sort_terms: int = 8
    relation_depth: int = 3
    includes: int = 16
    included_per_parent: int = 1_000
    included_rows: int = 50_000
    response_bytes: int = 64 * 1024 * 1024
    json_depth: int = 8
    cursor_length: int = 16_384
    search_length: int = 500
    search_hits: int = 100
    aggregate_terms: int = 16
    aggregate_groups: int = 1_000
    computed_columns: int = 16
    sql_length: int = 1_000
    tree_rows: int = 50_000
    batch_rows: int = 1_000
    nested_rows: int = 1_000
    cascade_rows: int = 100_000
    upload_bytes: int = 32 * 1024 * 1024
    form_parts: int = 1_000
    export_rows: int = 100_000
    exports: int = 4
    import_bytes: int = 64 * 1024 * 1024
    import_rows: int = 100_000
    job_bytes: int = 256 * 1024
    realtime_clients: int = 10_000
    realtime_subscriptions: int = 32
    realtime_message_bytes: int = 64 * 1024

    def __post_init__(self) -> None:
        problems = [
            f"Limits.{limit.name} is {value!r}: give a whole number of 1 or more"
            for limit in fields(self)
            if not isinstance(value := getattr(self, limit.name), int) or value < 1
        ]
        if problems:
            raise ConfigurationError(*problems)
