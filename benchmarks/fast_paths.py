"""What each fast path gains by itself, on the work that it is for."""

from functools import partial

from benchmarks.databases import new_database
from benchmarks.load import Request, serving
from benchmarks.throughput import settle
from benchmarks.workloads import NEW_HERO, request_for

MANY_MODELS = "read among 100 models"
WORK_FOR = {
    "can_index_routes": MANY_MODELS,
    "can_skip_step_dependencies": "read",
    "can_call_auth_directly": "read with JWT and tenant",
    "can_skip_session": "read",
    "can_autocommit_reads": "read",
    "can_run_directly": "read",
    "can_skip_pydantic_serializer": "page of 200",
    "can_skip_orm": "create",
    "can_commit_inline": "create",
    "can_write_in_bulk": "batch of 20",
}


def gains(rounds, seconds):
    with new_database("PostgreSQL") as database:
        requests = {
            MANY_MODELS: Request("GET", "/api/heroes/<n>", range(1, database.rows + 1)),
            "page of 200": Request("GET", "/heroes?limit=200&count=false"),
            "batch of 20": Request("POST", "/heroes/_batch", body={"items": [NEW_HERO] * 20}),
        }
        for name, work in WORK_FOR.items():
            request = requests.get(work) or request_for(work, "library", database.rows)
            contender = "many" if work == MANY_MODELS else "library"
            serve = partial(
                serving, "without", database.url, CONTENDER=contender, MODELS="100", STYLE="one router"
            )
            with serve(WITHOUT="") as on, serve(WITHOUT=name) as off:
                ratios = [_turn([on, off], turn, request, seconds, database) for turn in range(rounds + 1)]
            # The first turn only warms the servers up.
            yield f"`{name}`, on a {work}: rate with it against without it", ratios[1:]


def _turn(servers, turn, request, seconds, database):
    """Return the first server's rate as a multiple of the second's. They take turns at going first."""
    rates = {}
    for server in servers[:: 1 if turn % 2 else -1]:
        server.send(request, 7)
        rates[server] = server.load(request, seconds)[1]
        settle("create" if request.method == "POST" else "read", server, database)
    return rates[servers[0]] / rates[servers[1]]
