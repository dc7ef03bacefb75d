"""Random requests, judged by a plain Python evaluation."""

import enum
import json
import operator
import random
import re
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from typing import Optional

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlmodel import Field, Relationship

from fastapi_maniflex import Filterable, SoftDelete, Sortable
from tests.model.test_column_types import Sample
from tests.support.harness import data, new_base

Base = new_base()


class Level(enum.Enum):
    LOW = "low"
    HIGH = "high"
    EXTREME = "extreme"


class Item(Base, SoftDelete, table=True):
    id: int | None = Field(default=None, primary_key=True)
    name: str | None = None
    size: int | None = None
    price: Decimal | None = Field(default=None, max_digits=6, decimal_places=2)
    at: datetime | None = None
    done: bool | None = None
    level: Level | None = None
    parent_id: int | None = Field(default=None, foreign_key="item.id")
    parent: Optional["Item"] = Relationship(
        back_populates="children", sa_relationship_kwargs={"remote_side": "Item.id"}
    )
    children: list["Item"] = Relationship(back_populates="parent")


NOON = datetime(2024, 1, 1, 12, tzinfo=UTC)
VALUES = {
    "name": ["a", "A", "ab", "B", "é", "É", "a%", "a_", "a\\b", "a,b", "[a]", "*", "Ω b", "null"],
    "size": [-3, 0, 2, 10, 11],
    "price": [Decimal(text) for text in ("-1", "0.1", "0.3", "9.99", "10")],
    "at": [
        NOON,
        NOON + timedelta(microseconds=500_000),
        NOON + timedelta(seconds=1),
        (NOON - timedelta(hours=1)).astimezone(timezone(timedelta(hours=5))),
    ],
    "done": [True, False],
    "level": list(Level),
}
EQUALITY = {"eq": operator.eq, "neq": operator.ne}
ORDER = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}


def make_rows():
    chance, rows = random.Random(7), {}
    for key in range(1, 61):
        row = {name: chance.choice([*values, None]) for name, values in VALUES.items()}
        parent = chance.choice([None, *rows])
        # Before 0.0.45, SQLModel's column drops an offset in place of converting the time.
        row["at"] = row["at"] and row["at"].astimezone(UTC)
        rows[key] = row | {"id": key, "parent_id": parent, "deleted_at": NOON if key % 9 == 0 else None}
    return rows


ROWS = make_rows()
LIVE = {key: row for key, row in ROWS.items() if row["deleted_at"] is None}


def related(row, path):
    rows = [row]
    for step in path:
        mine, theirs = ("parent_id", "id") if step == "parent" else ("id", "parent_id")
        rows = [other for one in rows for other in LIVE.values() if other[theirs] == one[mine]]
    return rows


def like(pattern, text):
    tokens = re.findall(r"\\.|.", pattern)
    return re.fullmatch(
        "".join({"%": ".*", "_": "."}.get(token) or re.escape(token[-1]) for token in tokens), text
    )


def holds(value, op, operand):
    if op in ("is_null", "not_null") or value is None:
        return op == ("is_null" if value is None else "not_null")
    tests = {
        "in": lambda: value in operand,
        "not_in": lambda: value not in operand,
        "between": lambda: operand[0] <= value <= operand[1],
        "like": lambda: like(operand, value),
        "ilike": lambda: like(operand.lower(), value.lower()),
        "contains": lambda: operand.lower() in value.lower(),
        "starts_with": lambda: value.lower().startswith(operand.lower()),
        "ends_with": lambda: value.lower().endswith(operand.lower()),
    }
    return tests[op]() if op in tests else (EQUALITY | ORDER)[op](value, operand)


def spell(value):
    if isinstance(value, list):
        return ",".join(spell(item).replace("\\", "\\\\").replace(",", "\\,") for item in value)
    return value.isoformat() if isinstance(value, datetime) else str(getattr(value, "value", value))


@st.composite
def filters(draw):
    path = draw(st.sampled_from([(), (), (), ("parent",), ("children",), ("parent", "children")]))
    name = draw(st.sampled_from(list(VALUES)))
    value = st.sampled_from(VALUES[name])
    operands = {"is_null": st.none(), "not_null": st.none(), **dict.fromkeys(EQUALITY, value)}
    operands |= dict.fromkeys(("in", "not_in"), st.lists(value, min_size=1, max_size=3))
    if name not in ("done", "level"):
        operands |= {**dict.fromkeys(ORDER, value), "between": st.lists(value, min_size=2, max_size=2)}
    patterns = st.sampled_from([None, "like", "ilike", "contains", "starts_with", "ends_with"])
    if name == "name" and (op := draw(patterns)):
        operands = {op: st.text("aAbéÉω%_\\*[", max_size=3)}
    op = draw(st.sampled_from(list(operands)))
    return path, name, op, draw(operands[op])


sorts = st.tuples(
    st.sampled_from([(), (), ("parent",), ("parent", "parent")]), st.sampled_from(list(VALUES)), st.booleans()
)


def evaluate(groups, terms):
    rows = [
        row
        for row in LIVE.values()
        if all(
            any(
                holds(other[name], op, operand)
                for path, name, op, operand in group
                for other in related(row, path)
            )
            for group in groups
        )
    ]
    for path, name, descending in reversed(terms):
        keys = {row["id"]: next((other[name] for other in related(row, path)), None) for row in rows}
        keys = {
            key: list(Level).index(value) if isinstance(value, Level) else value
            for key, value in keys.items()
        }
        present = [row for row in rows if keys[row["id"]] is not None]
        present.sort(key=lambda row: keys[row["id"]], reverse=descending)
        rows = present + [row for row in rows if keys[row["id"]] is None]
    return [row["id"] for row in rows]


@pytest.mark.parametrize("site", ["owned", "async"], indirect=True)
def test_filters_sorts_and_pages_agree_with_python(site):
    mfx = site.maniflex()
    mfx.register(Item, fields={name: [Filterable, Sortable] for name in VALUES})
    client = site.serve(mfx)
    site.add(*(Item(**row) for row in ROWS.values()))

    @settings(max_examples=200)
    @given(
        st.lists(st.lists(filters(), min_size=1, max_size=2), max_size=2),
        st.lists(sorts, max_size=3),
        st.integers(1, 3),
        st.integers(1, 40),
    )
    def agree(groups, terms, page, limit):
        parameters = [("page", page), ("limit", limit), ("select", "id")]
        for number, group in enumerate(groups):
            for path, name, op, operand in group:
                text = f"{'.'.join([*path, name])}:{op}" + ("" if operand is None else f":{spell(operand)}")
                parameters.append((f"filter[{number}]", text))
        parameters += [
            ("sort", f"{'.'.join([*path, name])}:{'desc' if down else 'asc'}") for path, name, down in terms
        ]
        response, expected = client.get("/items", params=parameters), evaluate(groups, terms)
        assert [row["id"] for row in data(response)] == expected[(page - 1) * limit : page * limit]
        assert response.json()["meta"]["total"] == len(expected)

    agree()


AWKWARD = [
    "",
    "\x00",
    "\ud800",
    "1e999",
    "-0",
    "1e-999",
    "NaN",
    "0000-00-00",
    "9999-12-31T23:59:59-23:59",
    "P999999999D",
    "٣",
    "null",
]
texts = st.sampled_from(AWKWARD) | st.text(max_size=8) | st.integers().map(str) | st.datetimes().map(str)
scalars = (
    texts
    | st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from([2**31, 2**63, 10**400, 1e308])
)
anything = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(texts, inner, max_size=2),
    max_leaves=3,
)
names = st.sampled_from(list(Sample.model_fields))
operators = st.sampled_from(
    [*EQUALITY, *ORDER, "in", "not_in", "between", "like", "ilike", "contains", "is_null"]
)


@pytest.mark.parametrize("site", ["owned", "async"], indirect=True)
def test_no_body_or_query_string_is_a_server_error(site):
    mfx = site.maniflex()
    mfx.register(Sample, fields={name: [Filterable] for name in Sample.model_fields})
    client = site.serve(mfx)
    client.post("/samples", json={})

    @settings(max_examples=250)
    @given(names, anything, operators, texts)
    def survive(name, value, op, text):
        body = {"content": json.dumps({name: value}), "headers": {"Content-Type": "application/json"}}
        text = text.encode(errors="replace").decode()
        for response in (
            client.patch("/samples/1", **body),
            client.post("/samples", **body),
            client.get("/samples", params={"filter": f"{name}:{op}:{text}", "limit": 1}),
            client.get("/samples", params={"sort": text, "include": text, "page": text}),
        ):
            assert response.status_code < 500, response.request

    survive()
