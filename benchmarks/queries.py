"""How the time of nested filters, counts and facets grows with the number of rows."""

import json
import time
from urllib.parse import urlencode

from benchmarks.databases import new_database
from benchmarks.load import Request, serving

BOOKS, REVIEWS_PER_BOOK = 20_000, 3
GOOD = {"stars": {"gte": 6}}
QUERIES = {
    "`none`": ("", {"where": {"reviews": {"none": GOOD}}}),
    "`every` inside `or`": ("", {"where": {"or": [{"year": 1}, {"reviews": {"every": GOOD}}]}}),
    "`some` inside `or`": ("", {"where": {"or": [{"year": 1}, {"reviews": {"some": {}}}]}}),
    "three relations deep": ("", {"where": {"reviews": {"some": {"book": {"reviews": {"none": GOOD}}}}}}),
    "a sort by `_counts`": ("", {"sort": "_counts.reviews:desc", "counts": "reviews"}),
    "an include with options": ("", {"include": "reviews", "reviews.where": GOOD, "reviews.limit": "1"}),
    "groups by month": ("/aggregate", {"spec": {"group_by": ["added_at:month"], "timezone": "Asia/Tokyo"}}),
    "facets of a list": ("/aggregate", {"spec": {"group_by": ["tags"]}}),
    "facets of a relation": ("/aggregate", {"spec": {"group_by": ["reviews.stars"]}}),
}


def _fill(database, books):
    numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {}) SELECT"
    database.sql(
        f"INSERT INTO book (id, year, added_at, tags) {numbers.format(books)} "
        """i, i % 100, '2030-01-31 20:00:00', '["a", "b"]' FROM n"""
    )
    database.sql(
        f"INSERT INTO review (book_id, stars) {numbers.format(books * REVIEWS_PER_BOOK)} "
        f"i % {books} + 1, i % 7 FROM n"
    )
    database.sql("ANALYZE")


def _seconds(server, suffix, parameters):
    encoded = {
        name: json.dumps(value) if isinstance(value, dict) else value for name, value in parameters.items()
    }
    start = time.perf_counter()
    assert server.send(Request("GET", f"/books{suffix}?{urlencode(encoded)}"))["data"]
    return time.perf_counter() - start


def _times(kind, books, rounds):
    with new_database(kind, 1) as database, serving("related", database.url) as server:
        server.send(Request("GET", "/books"))
        _fill(database, books)
        return {
            name: [_seconds(server, *query) for _ in range(rounds + 1)][1:] for name, query in QUERIES.items()
        }


def growth(rounds, seconds):
    for kind in "PostgreSQL", "SQLite":
        small, large = (_times(kind, books, min(rounds, 3)) for books in (BOOKS, BOOKS * 10))
        for name in QUERIES:
            ratios = [many / few for many, few in zip(large[name], small[name], strict=True)]
            yield f"{kind}: time of {name} at ten times the rows", ratios
