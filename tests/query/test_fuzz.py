"""Random cursors, aggregates and files. Filters and bodies are in test_properties.py."""

import base64
import csv
import hashlib
import io
import json
import zipfile
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastapi_maniflex import Aggregate, Filterable, Import, Sortable
from tests.model.test_column_types import ROUND_TRIPS, UNFILTERED, Sample
from tests.query.test_properties import (
    AWKWARD,
    ROWS,
    VALUES,
    Item,
    anything,
    evaluate,
    filters,
    names,
    operators,
    related,
    scalars,
    sorts,
    spell,
    texts,
)
from tests.support import sheets
from tests.support.harness import column, created, data

pytestmark = pytest.mark.slow

SAMPLE = {name: value for name, value, _ in ROUND_TRIPS + UNFILTERED}
SORTABLE = [name for name in SAMPLE if name not in ("document", "address", "blob")]
FUNCTIONS = ["count", "count_distinct", "sum", "avg", "min", "max"]


@pytest.fixture
def items(owned_site):
    mfx = owned_site.maniflex().use(Aggregate())
    mfx.register(Item, fields={name: [Filterable, Sortable] for name in [*VALUES, "id"]}, cursor_field="id")
    client = owned_site.serve(mfx)
    owned_site.add(*(Item(**row) for row in ROWS.values()))
    return client


@pytest.fixture
def samples(owned_site):
    """A column of every type, in full rows and an empty one."""
    mfx = owned_site.maniflex().use(Aggregate(), Import())
    marks = {name: [Filterable, Sortable] if name in SORTABLE else [Filterable] for name in SAMPLE}
    mfx.register(Sample, fields=marks, cursor_field="id")
    client = owned_site.serve(mfx)
    for body in SAMPLE, SAMPLE, {}:
        created(client.post("/samples", json=body))
    return client


def filter_parameters(members):
    return [
        ("filter", f"{'.'.join([*path, name])}:{op}" + ("" if operand is None else f":{spell(operand)}"))
        for path, name, op, operand in members
    ]


def test_a_walk_by_cursor_agrees_with_python_in_both_directions(items):
    def walk(parameters, cursor, onward):
        while cursor is not None:
            response = items.get("/items", params=[*parameters, ("cursor", cursor)])
            yield cursor, column(response, "id")
            cursor = response.json()["meta"].get(onward)

    # A repeated term is dropped, and so does not count as the last.
    orders = st.lists(sorts, min_size=1, max_size=3, unique=True)

    @settings(max_examples=15)
    @given(st.lists(filters(), max_size=1), orders, st.integers(7, 20))
    def agree(members, terms, limit):
        parameters = [("limit", limit), ("select", "id"), *filter_parameters(members)]
        parameters += [
            ("sort", f"{'.'.join([*path, name])}:{'desc' if down else 'asc'}") for path, name, down in terms
        ]
        # The key breaks ties in the last term's direction.
        expected = evaluate([[each] for each in members], [*terms, ((), "id", terms[-1][2])])
        cursors, pages = zip(*walk(parameters, "", "next_cursor"), strict=True)
        assert [key for page in pages for key in page] == expected
        assert [page for _, page in walk(parameters, cursors[-1], "prev_cursor")] == [*reversed(pages)]

    agree()


def test_any_place_in_a_cursor_is_answered_or_refused(samples):
    places = (
        scalars | anything | st.builds(lambda text: {"hex": text}, st.sampled_from(["", "00", "ff", "z"]))
    )

    firsts = {name: samples.get(f"/samples?sort={name}&limit=1&cursor=") for name in SORTABLE}
    tokens = {
        name: first.json()["meta"]["next_cursor"]
        for name, first in firsts.items()
        if "cannot follow" not in first.text
    }

    @settings(max_examples=70)
    @given(st.sampled_from(list(tokens)), st.sampled_from([1, 1, 0, 2, 3, 4]), places)
    def survive(name, position, value):
        raw = base64.urlsafe_b64decode(tokens[name] + "==")
        parts = json.loads(raw[8:])
        parts[-1 - position] = value
        payload = json.dumps(parts).encode()
        # With a check that fits, or nothing past the check would be tried.
        token = base64.urlsafe_b64encode(raw[:4] + hashlib.blake2b(payload, digest_size=4).digest() + payload)
        response = samples.get("/samples", params={"sort": name, "cursor": token.decode()})
        assert response.status_code in (200, 400), response.text

    survive()


def test_aggregates_agree_with_python(items):
    by_python = {
        "count": len,
        "count_distinct": lambda values: len(set(values)),
        "sum": lambda values: sum(values) if values else None,
        "avg": lambda values: Decimal(sum(values)) / len(values) if values else None,
        "min": lambda values: min(values, default=None),
        "max": lambda values: max(values, default=None),
    }
    paths = st.sampled_from([(), (), ("parent",)])

    def value_at(row, path, name):
        value = next((other[name] for other in related(row, path)), None)
        return getattr(value, "value", value)

    def rounded(number):
        return None if number is None else round(Decimal(number), 6)

    @settings(max_examples=30)
    @given(
        st.lists(filters(), max_size=1),
        st.lists(
            st.tuples(paths, st.sampled_from(["name", "size", "done", "level"])), max_size=2, unique=True
        ),
        st.tuples(paths, st.sampled_from(["size", "price"])),
        st.sampled_from(FUNCTIONS),
        st.none() | st.integers(-3, 12),
    )
    def agree(members, groups, measured, function, least):
        rows = [ROWS[key] for key in evaluate([[each] for each in members], [])]
        found = {} if groups else {(): []}
        for row in rows:
            found.setdefault(tuple(value_at(row, *each) for each in groups), []).append(
                value_at(row, *measured)
            )
        results = {
            key: by_python[function]([v for v in each if v is not None]) for key, each in found.items()
        }
        expected = {
            key: rounded(result)
            for key, result in results.items()
            if least is None or (result is not None and result >= least)
        }
        field, *keys = (".".join([*path, name]) for path, name in (measured, *groups))
        spec = {
            "select": [{"op": function, "field": field, "as": "it"}],
            "group_by": keys,
            "having": [] if least is None else [{"alias": "it", "operator": "gte", "value": least}],
        }
        reply = data(
            items.get("/items/aggregate", params=[("spec", json.dumps(spec)), *filter_parameters(members)])
        )
        assert {tuple(row[key] for key in keys): rounded(row["it"]) for row in reply} == expected
        assert len(reply) == len(expected)

    agree()


def test_any_aggregate_is_answered_or_refused(samples):
    fields = names | st.sampled_from(["document.a", "address.city"])
    values = scalars | st.lists(scalars, max_size=2) | st.sampled_from(list(SAMPLE.values()))

    @settings(max_examples=70)
    @given(st.data(), fields, st.sampled_from(FUNCTIONS), st.just("it") | texts, st.lists(fields, max_size=1))
    def survive(choices, field, function, alias, groups):
        results = st.sampled_from([alias, *groups])
        test = {"operator": operators, "value": values}
        more = {
            "where": st.tuples(st.fixed_dictionaries({"field": fields, **test})),
            "having": st.tuples(st.fixed_dictionaries({"alias": results, **test})),
            "order_by": st.tuples(st.fixed_dictionaries({"field": results})),
            "limit": st.integers(min_value=1),
        }
        spec = {"select": [{"op": function, "field": field, "as": alias}], "group_by": groups}
        # One clause at a time, since the first fault hides the rest.
        key = choices.draw(st.sampled_from([*more, "having", "select", "group_by"]))
        spec[key] = choices.draw(more.get(key, anything))
        response = samples.get("/samples/aggregate", params={"spec": json.dumps(spec)})
        assert response.status_code in (200, 400), response.text

    survive()


WRITTEN = [
    *("1,5", "1.234,5", "(1e999)", "-1e-999", "9" * 400, "$", "1e308", "٣.٥", "²", "∞", "=1+1", '="1"'),
    *("31/12/99", "0001-01-01T00:00+23", "9999-12-31 11:59 pm -23:59", "Feb 30, 2030", "00/00/00"),
    *("24:00", "12am +99", "1:00z", "[1", '{"city": 1e999}', '{"city": "\\ud800"}', '["\\u0000"]', "[" * 99),
]
text_cells = (
    st.sampled_from([*AWKWARD, *WRITTEN])
    | st.sampled_from([str(value) for value in SAMPLE.values()])
    | st.text("0123456789 .,-+/:eTZ", max_size=12)
    | st.text(max_size=6)
)
typed_cells = st.one_of(
    st.booleans(),
    st.integers(),
    st.floats(),
    st.dates(),
    st.datetimes(),
    st.times(),
    st.timedeltas(),
    st.sampled_from([date.min, datetime.max, time.max, timedelta.max, "#N/A", "=A1", "_x0000_", "_xD800_"]),
)
options = st.fixed_dictionaries(
    {"dry_run": st.just("true")},
    optional={
        "decimal": st.sampled_from(["point", "comma"]),
        "dates": st.sampled_from(["dmy", "mdy", "ymd"]),
        "century": st.sampled_from(["1900", "2000"]),
    },
)


def as_csv(rows):
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode(errors="replace")


def imported(client, content, parameters):
    response = client.post("/samples/import", params=parameters, files={"file": ("rows", content)})
    assert response.status_code in (200, 400, 413, 415, 422), response.text


def test_any_cell_is_imported_or_refused(samples):
    # The same cell under every header, so that one request tries it as each type.
    header = list(SAMPLE)

    def one_to_a_row(cell):
        return [
            header,
            *([cell if n == row else None for n in range(len(header))] for row in range(len(header))),
        ]

    @settings(max_examples=12)
    @given(text_cells, options)
    def in_csv(cell, parameters):
        imported(samples, as_csv(one_to_a_row(cell)), parameters)

    @settings(max_examples=4)
    @given(typed_cells)
    def in_xlsx(cell):
        imported(samples, sheets.workbook(*one_to_a_row(cell)), {"dry_run": "true"})

    @settings(max_examples=25)
    @given(st.sampled_from(header), text_cells, options)
    def alone(name, cell, parameters):
        # Nothing is written while any cell of a file is bad.
        imported(samples, as_csv([[name], [cell]]), parameters)

    in_csv()
    in_xlsx()
    alone()


@st.composite
def damaged(draw, content):
    scraps = st.sampled_from([b'"', b",", b"\n", b"\r", b"\x00", b"\xff\xfe", b"sep=", b"<", b"9" * 12, b""])
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        end = start + draw(st.sampled_from([0, 0, 1, 5, len(content)]))
        content = content[:start] + draw(scraps | st.binary(max_size=3)) + content[end:]
    return content


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_any_damaged_file_is_imported_or_refused(samples):
    rows = [["text", "whole", "day", "money"], ["Zoë, M", 7, date(2030, 1, 2), 1.5], ["=1", None, None, -2]]
    text, book = as_csv(rows).decode(), sheets.workbook(*rows)
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}

    def with_sheet(content):
        file = io.BytesIO()
        with zipfile.ZipFile(file, "w") as archive:
            for name, part in (parts | {"xl/worksheets/sheet1.xml": content}).items():
                archive.writestr(name, part)
        return file.getvalue()

    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
    files = st.one_of(
        st.sampled_from([text.encode(each) for each in encodings]).flatmap(damaged),
        damaged(parts["xl/worksheets/sheet1.xml"]).map(with_sheet),
        damaged(book),
    )
    named = st.sampled_from(["", "", "", *encodings, "cp037", "gb18030", "utf-7", "idna", "hex", "\x00"])

    @settings(max_examples=60)
    @given(files, named)
    def survive(content, encoding):
        imported(samples, content, {"dry_run": "true", "encoding": encoding})

    survive()


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_any_export_is_imported_as_the_same_values(one_site, kind):
    client = sheets.serve(one_site)
    words = st.text("a1 '\"=,;|\t\r\n-@_x\\\x1a\ufeff\x85é", max_size=5) | st.sampled_from(
        ["null", "name", '="1"', "_x000D_", "#N/A", "sep=;"]
    )
    row = st.fixed_dictionaries(
        {"name": words},
        optional={
            "count": st.integers(-(2**63), 2**63 - 1),
            "price": st.decimals(-(10**8), 10**8, places=3).map(str),
            "ratio": st.floats(allow_nan=False, allow_infinity=False),
            "size": st.sampled_from(["small", "none"]),
            "day": st.dates().map(str),
            "at": st.datetimes().map(str),
            "opens": st.times().map(str),
            "takes": st.integers(-(10**9), 10**9),
            "extra": words | st.lists(words, max_size=2) | st.dictionaries(words, st.integers(), max_size=1),
        },
    )

    def stored():
        found = [each | {"id": None} for each in data(client.get("/items"))]
        one_site.sql("DELETE FROM item")
        return found

    @settings(max_examples=12)
    @given(st.lists(row, min_size=1, max_size=3))
    def agree(rows):
        one_site.sql("DELETE FROM item")
        for each in rows:
            created(client.post("/items", json=each))
        file, before = client.get(f"/items/export?format={kind}").content, stored()
        data(sheets.send(client, file))
        assert stored() == before

    agree()
