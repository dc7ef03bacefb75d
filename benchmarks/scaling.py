"""How speed and memory change with the number of models, rows and requests."""

from contextlib import ExitStack

from benchmarks import fast_paths, files, queries, queues, realtime
from benchmarks.databases import hero, new_database
from benchmarks.load import Request, serving
from benchmarks.workloads import NEW_HERO, check

# Every request has new values, and one in ten a new combination of operators.
_CHANGING_FILTERS = """
local operators = {"eq", "neq", "gt", "gte", "lt", "lte", "in", "not_in"}
math.randomseed(os.time())
request = function()
    local path = "/heroes?limit=5&filter=age:eq:" .. math.random(99)
    for _ = 1, math.random(10) == 1 and 6 or 1 do
        path = path .. "&filter=age:" .. operators[math.random(#operators)] .. ":" .. math.random(1e6)
    end
    return wrk.format("GET", path)
end
"""


def against_the_first(loads, rounds, seconds):
    """Each server's rate, on its own request, as a share of the first one's in the same round."""
    for server, request in loads:
        server.load(request, 1)
    rates = [[server.load(request, seconds)[1] for server, request in loads] for _ in range(rounds)]
    return [[turn[position] / turn[0] for turn in rates] for position in range(1, len(loads))]


def many_models(rounds, seconds):
    apps = [("1", "one router"), ("100", "one router"), ("100", "a router each")]
    with new_database("PostgreSQL") as database, ExitStack() as stack:
        request = Request("GET", "/api/heroes/<n>", range(1, database.rows + 1))
        servers = [
            stack.enter_context(serving("many", database.url, MODELS=n, STYLE=style)) for n, style in apps
        ]
        for server in servers:
            check("read", server, request, database)
        together, apart = against_the_first([(server, request) for server in servers], rounds, seconds)
    yield "Read on the last of 100 models against the only one, with `mfx.router`", together
    yield "The same, with each model's router included", apart


def start_up(rounds, seconds):
    def seconds_to_first_answer(style):
        with serving("many", database.url, MODELS="100", STYLE=style) as server:
            check("read", server, Request("GET", "/api/heroes/<n>"), database)
            return server.send(Request("GET", "/elapsed"))

    with new_database("PostgreSQL") as database:
        ratios = [
            seconds_to_first_answer("one router") / seconds_to_first_answer("by hand") for _ in range(3)
        ]
    yield "Time to the first answer with 100 models, against 100 hand-written routers", ratios


def many_rows(rounds, seconds):
    with ExitStack() as stack:
        loads = []
        for rows in 10_000, 1_000_000:
            database = stack.enter_context(new_database("PostgreSQL", rows))
            loads.append(
                (
                    stack.enter_context(serving("library", database.url)),
                    Request("GET", "/heroes/<n>", range(1, rows + 1)),
                )
            )
            check("read", *loads[-1], database)
        (ratios,) = against_the_first(loads, rounds, seconds)
    yield "Read by key at 1,000,000 rows against 10,000", ratios


def large_table(rounds, seconds):
    for kind in "PostgreSQL", "SQLite":
        with new_database(kind, 1_000_000) as database, serving("large", database.url) as server:
            # The first answer waits for the indexes, which auto-migration makes.
            start = server.send(Request("GET", "/heroes?cursor=&limit=1&filter=name:gte:Hero+9"))
            database.sql("ANALYZE")
            first = Request("GET", "/heroes?cursor=")
            deep = Request("GET", f"/heroes?cursor={start['meta']['next_cursor']}")
            search = Request("GET", "/heroes?q=<n>", range(1, database.rows + 1))
            assert server.send(deep)["data"][0]["name"] == "Hero 90"
            assert server.send(search, 654_321)["data"] == [hero(654_321)]
            rates = against_the_first([(server, each) for each in (first, deep, search)], rounds, seconds)
        deep_costs, search_costs = ([1 / rate for rate in each] for each in rates)
        yield (
            f"{kind}, 1,000,000 rows: cost of a cursor page 890,000 rows deep, against the first",
            deep_costs,
        )
        yield "The same: cost of a search for a word that one row has, against that first page", search_costs


def batches(rounds, seconds):
    for kind in "PostgreSQL", "SQLite":
        with new_database(kind) as database, serving("library", database.url) as server:
            server.send(Request("GET", "/heroes"))
            turns = [_batch_turn(server, database) for _ in range(min(rounds, 3))]
        for method in turns[0]:
            yield (
                f"{kind}: time of 1,000 {method} requests, against one batch",
                [each[method] for each in turns],
            )


def _batch_turn(server, database):
    """Both ways, on one kept connection. Each must leave the same rows."""
    keys, renamed = range(1, 1_001), {"name": "Renamed"}
    work = {
        "POST": ([("/heroes", NEW_HERO)] * 1_000, {"items": [NEW_HERO] * 1_000}),
        "PATCH": (
            [(f"/heroes/{key}", renamed) for key in keys],
            {"items": [renamed | {"id": key} for key in keys]},
        ),
        "DELETE": ([(f"/heroes/{key}", None) for key in keys], {"ids": list(keys)}),
    }
    ratios = {}
    for method, (singles, batch) in work.items():
        times, results = [], []
        for requests in singles, [("/heroes/_batch", batch)]:
            database.fill()
            times.append(server.time_in_turn(method, requests))
            results.append(database.sql("SELECT * FROM hero ORDER BY id"))
        assert results[0] == results[1]
        ratios[method] = times[0] / times[1]
    return ratios


def memory(rounds, seconds):
    with new_database("PostgreSQL") as database, serving("library", database.url) as server:
        server.send(Request("GET", "/heroes"))
        answered, sizes = 0, []
        while answered < 100_000:
            answered += server.load(None, 5, _CHANGING_FILTERS)[0]
            # By then every cache has filled.
            if answered > 20_000:
                sizes.append(server.megabytes())
    yield "Memory after 100,000 requests with changing filters, against after 20,000", [sizes[-1] / sizes[0]]


MEASURES = {
    "queries": queries.growth,
    "models": many_models,
    "start-up": start_up,
    "rows": many_rows,
    "large": large_table,
    "batches": batches,
    "fast-paths": fast_paths.gains,
    "memory": memory,
    "transfers": files.transfers,
    "exports": files.exports,
    "imports": files.imports,
    "realtime": realtime.clients,
    "queues": queues.rates,
}
