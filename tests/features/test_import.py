import io
import zipfile
from datetime import datetime

import pytest
from sqlmodel import Field

from fastapi_maniflex import Import, Limits, Step, StrictKeys
from tests.support.harness import column, data, error, new_base
from tests.support.projects import Project
from tests.support.sheets import Item, send, serve, workbook

PLAIN = "name,post_code,price,day,active\n"
PLAIN += "Zoë Müller,007,1234.5,2030-12-31,true\nFrançois,,-0.25,2030-03-04,false\n"
ROWS = [
    ("Zoë Müller", "007", "1234.500", "2030-12-31", True),
    ("François", None, "-0.250", "2030-03-04", False),
]
HEADER = ["Name", "Post code", "Price", "Day", "Active"]


def shown_with_zeros(book):
    book.active["B4"].number_format = "000"
    book.create_sheet("Notes", 0).append(["Read me"])


SAVED = {
    "plain": PLAIN,
    "a byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "the Western code page": PLAIN.encode("cp1252"),
    "old line ends and no last one": PLAIN.strip().replace("\n", "\r"),
    "every cell in quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in PLAIN.splitlines()),
    "padded cells": PLAIN.replace(",", " , "),
    "a title and empty rows": "Name\n\nPrices, as of today\n" + PLAIN.replace("\n", "\n,,,,\n\n") + "\x1a",
    "a declared delimiter": "sep=|\n" + PLAIN.replace(",", "|"),
    "an index column and an empty one": "".join(
        f"{n or ''},{line},\n" for n, line in enumerate(PLAIN.splitlines())
    ),
    "a repeated header": PLAIN.replace("Fran", PLAIN.splitlines()[0] + "\nFran"),
    "German": "NAME; Post-Code ;Price;Day;Active\n"
    "Zoë Müller;007;1.234,50 €;31.12.2030;WAHR\nFrançois;;-0,25;04.03.2030;FALSCH\n",
    "American": "name,postCode,price,day,active\n"
    'Zoë Müller,="007","$1,234.50",12/31/2030 0:00,Yes\nFrançois,,(0.25),3/4/2030,N\n',
    "British": "name,post_code,price,day,active\n"
    "Zoë Müller,007,1 234.5,31/12/2030,1\nFrançois,,−.25,04/03/2030,0\n",
    "months by name": PLAIN.replace("2030-12-31", '"Dec 31, 2030"').replace("2030-03-04", "4-March-2030"),
    "a workbook": workbook(
        ["Prices"],
        [],
        HEADER,
        ["Zoë Müller", 7, 1234.5, datetime(2030, 12, 31), True],
        [],
        ["François", None, 0.1 - 0.35, "2030/03/04", "no"],
        change=shown_with_zeros,
    ),
}


def faults(response, status=422):
    return [(each["row"], each["column"]) for each in error(response, status)["details"]]


@pytest.mark.parametrize("kind", SAVED)
def test_a_file_is_read_however_it_was_saved(one_site, kind):
    client = serve(one_site)
    assert data(send(client, SAVED[kind]))["created"] == 2
    assert [
        tuple(row.values()) for row in data(client.get("/items?select=name,post_code,price,active,day"))
    ] == [(*row[:3], row[4], row[3]) for row in ROWS]


@pytest.mark.parametrize(
    ("content", "option", "field", "value"),
    [
        ("name,day\na,03/04/2030\n", "dates=dmy", "day", "2030-04-03"),
        ("name,day\na,31/12/30\n", "century=2000", "day", "2030-12-31"),
        ("name;price\na;1.234\n", "decimal=comma", "price", "1234.000"),
        ('name,price\na,"1,234"\n', "decimal=comma", "price", "1.234"),
        ("name,count\na,1.000\n", "decimal=point", "count", 1),
        ("name\nDvořák\n".encode("cp1250"), "encoding=cp1250", "name", "Dvořák"),
        ("name\nKučera\n".encode("cp1250"), "encoding=cp1250", "name", "Kučera"),
        ("name\nMichał\n".encode("cp1250"), "encoding=windows-1250", "name", "Michał"),
        ("name\nЯн\n".encode("cp1251"), "encoding=cp1251", "name", "Ян"),
        ("name,pirce\na,1\n", "ignore=pirce", "name", "a"),
        ("name,Unit price\na,1\n", "ignore=unit_price", "name", "a"),
        (
            workbook(["name"], ["a"], change=lambda book: book.copy_worksheet(book.active)),
            "sheet=Sheet",
            "name",
            "a",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "=" in value else "",
)
def test_an_ambiguous_file_is_refused_with_the_option_that_settles_it(
    one_site, content, option, field, value
):
    client = serve(one_site)
    refusal = send(client, content)
    assert refusal.is_client_error and f"{option.partition('=')[0]}=" in refusal.text
    data(send(client, content, option))
    assert column(client.get("/items"), field) == [value]


def test_times_enums_and_blanks_are_read(one_site):
    client = serve(one_site)
    data(
        send(
            client,
            'name,at,opens,size,count,active\na,12/31/2030 1:05 PM,12:30 am,SMALL,"1,234",\n'
            "b,2030-01-01T02:00+02:00,9:00,None,N/A,no\n",
        )
    )
    assert [tuple(row.values()) for row in data(client.get("/items?select=count,active,size,at,opens"))] == [
        (1234, True, "small", "2030-12-31T13:05:00Z", "00:30:00"),
        (None, False, "none", "2030-01-01T00:00:00Z", "09:00:00"),
    ]


def test_every_bad_cell_is_named_and_no_row_is_written(site):
    client = serve(site)
    rows = [
        "ok,1,,,",
        "a,x,,,",
        "",
        "b,1.5,,,",
        ",1,,,",
        "c,1,2030-02-30,,",
        "d,1,,9,",
        "e,1,,,,stray",
        "f,1.2E+11,,,",
        "g,1,,,dup",
        "h,1,,,dup",
    ]
    assert faults(send(client, "Title\nName,Count,Day,Maker ID,Post code\n" + "\n".join(rows) + "\n")) == [
        (4, "Count"),
        (6, "Count"),
        (7, "Name"),
        (8, "Day"),
        (9, "Maker ID"),
        (10, None),
        (11, "Count"),
        (13, "Post code"),
    ]
    assert faults(send(client, "name,post_code\na,1\nb,1\n"), 409) == [(3, "post_code")]
    assert faults(send(client, "name,Name\na,b\n")) == [(1, "Name")]
    assert len(faults(send(client, "name,maker_id\n" + "a,9\n" * 150))) == 100
    assert faults(send(client, workbook(["name", "count", "day"], ["#REF!", "=1+1", 46_000], [2**60]))) == [
        (2, "name"),
        (2, "count"),
        (2, "day"),
        (3, "name"),
    ]
    assert site.count("item") == 0


def test_each_row_passes_the_pipeline_and_a_dry_run_writes_nothing(site):
    told = []

    def prepare(items):
        @items.before(Step.SERVICE, operations=["create", "update"])
        async def mark(ctx):
            ctx.body["secret"] = ctx.operation
            ctx.after_commit(told.append, ctx.body["name"])

    client = serve(site, prepare)
    site.add(Item(name="old", post_code="1", count=5))
    content = "name,post_code,org,secret\nnew,1,b,x\nother,2,b,x\n"
    assert data(send(client, content, "upsert=post_code&dry_run=true")) == {
        "created": 1,
        "updated": 1,
        "dry_run": True,
        "ignored_columns": ["org", "secret"],
        "read_as": {"format": "csv", "delimiter": "comma", "encoding": "utf-8"},
    }
    assert (site.sql("SELECT name FROM item"), told) == ([("old",)], [])
    assert "did you mean 'dry_run'" in error(send(client, content, "dryrun=true"), 400)["message"]
    data(send(client, content, "upsert=post_code"))
    assert site.sql("SELECT name, org, secret, count FROM item ORDER BY id") == [
        ("new", "a", "update", 5),
        ("other", "a", "create", None),
    ]
    assert told == ["new", "other"]


def test_a_late_failure_undoes_the_earlier_pieces(owned_site):
    client, rows = serve(owned_site), "name,post_code\n" + "".join(f"a,{n}\n" for n in range(1_001))
    assert faults(send(client, rows + "a,0\n"), 409) == [(1_003, "post_code")]
    assert (owned_site.count("item"), data(send(client, rows))["created"]) == (0, 1_001)


def packed(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "/") + ".xml", content)
    return file.getvalue()


def test_a_long_workbook_is_refused_before_it_is_parsed(one_site):
    client = serve(one_site, limits=Limits(import_rows=2))
    # It has no workbook part, so the parser would call it damaged.
    rows = "".join(f"<row><c><v>{n}</v></c></row>" for n in range(200))
    assert "at most 2 rows" in error(send(client, packed(xl_worksheets_sheet1=rows)), 413)["message"]
    repeated_headers = workbook(*[["name", "count"]] * 200, ["a", 1])
    assert send(client, repeated_headers).json()["data"]["created"] == 1


def test_a_file_that_cannot_be_read_is_refused_with_its_cause(one_site):
    client = serve(one_site, limits=Limits(import_rows=2, import_bytes=100_000))
    for content, status, cause in [
        (b"", 400, "empty"),
        ("a,b\n1,2\n", 400, "no row names"),
        ('name\n"open\n', 400, "never closed"),
        ("name,count,day\na,1,\nb,1", 400, "cut short"),
        (PLAIN.encode("utf-16")[:-1], 400, "cut short"),
        (workbook(["name"], ["a"])[:-50], 400, "cut short"),
        (packed(xl_workbook="<"), 400, "damaged"),
        ("name\na\nb\nc\n", 413, "at most 2 rows"),
        (b"x" * 100_001, 413, "at most 100000 bytes"),
        (packed(xl_workbook=" " * 50_000_000), 413, "unpacks to"),
        (packed(content="x"), 415, "not XLSX"),
        (b"%PDF-1.7", 415, "a PDF"),
        (b"\xd0\xcf\x11\xe0", 415, "old or encrypted"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), 415, "neither CSV nor XLSX"),
    ]:
        assert cause in error(send(client, content), status)["message"], cause
    for query in "encoding=rot13", "decimal=x", "sheet=None&dates=ydm", "upsert=name":
        error(send(client, PLAIN, query), 400, "INVALID_QUERY")
    error(client.post("/items/import", files={"other": b"x"}), 400)
    assert one_site.count("item") == 0


MODELS = """
class Part(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    org: str
    stock: int = Field(ge=0)

mfx = Maniflex(settings=Settings.from_env(), auth=lambda: None, auto_migrate=True)
mfx.register(Part, tenant_field="org")
app = FastAPI()
app.include_router(mfx.router, prefix="/api")
"""


@pytest.mark.slow
def test_the_command_imports_as_a_given_caller(tmp_path, owned_site):
    project = Project(tmp_path, owned_site.url)
    project.write(MODELS)
    (tmp_path / "good.csv").write_text("Stock\n1\n2\n")
    (tmp_path / "bad.csv").write_text("Stock\n1\n-2\n")
    command = ["maniflex", "import", "main:app", "Part"]
    assert "401" in project.run(*command, "good.csv", status=1)
    assert "- row 3, 'Stock': Input should be greater" in project.run(
        *command, "bad.csv", "--tenant", "a", status=1
    )
    assert "Would have created 2" in project.run(*command, "good.csv", "--tenant", "a", "--dry-run")
    assert project.run(*command, "good.csv", "--tenant", "a") == "Created 2 rows and updated 0.\n"
    assert owned_site.sql("SELECT org, stock FROM part") == [("a", 1), ("a", 2)]


def test_a_column_that_is_like_no_field_is_passed_over_unless_the_model_is_strict(one_site):
    content = "name,Notes,Old name\na,call back,b\n"
    assert data(send(serve(one_site), content))["ignored_columns"] == ["Notes", "Old name"]
    strict = serve(one_site, lambda items: items.use(StrictKeys()))
    assert [each["column"] for each in error(send(strict, content), 422)["details"]] == ["Notes", "Old name"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name\nJosé\nRené".encode()[:-1], "not valid utf-8"),
        ("name\nJosé\n".encode() + "René\n".encode("cp1252"), "not valid utf-8"),
        ("name\nGdańsk\n".encode("cp1250"), "encoding="),
        ("name\nGyőr\n".encode("cp1250"), "encoding="),
        ("name\nMüller\n".encode("mac-roman"), "encoding="),
        ("name\nCafé\n".encode("cp850"), "encoding="),
        ("name,day\na,26-03-04\n", "dates=ymd"),
        ("name,day\na,12/25/2030\nb,03.04.2030\n", "dates="),
    ],
)
def test_a_file_that_could_be_misread_is_refused(one_site, content, cause):
    reply = send(serve(one_site), content, "century=2000")
    assert reply.is_client_error and cause in reply.text


def masked(book):
    book.active["B2"].number_format = "00000\\-0000"


@pytest.mark.parametrize(
    ("content", "field", "values"),
    [
        ("Name:,Stock report\n\nName,Remark\nA,x\n", "name", ["A"]),
        ("name\na\nname\nb\n", "name", ["a", "name", "b"]),
        (
            "name\n2ème\nEspaña\nlições\nL’Été\n".encode("cp1252"),
            "name",
            ["2ème", "España", "lições", "L’Été"],
        ),
        ('name,price\na,"$ (1,234.50)"\n', "price", ["-1234.500"]),
        (workbook(["name"], ["A1 "], ["  "]), "name", ["A1"]),
        (workbook(["name", "post_code"], ["a", 21341234], change=masked), "post_code", ["02134-1234"]),
    ],
    ids=range(6),
)
def test_a_file_is_read_as_its_author_sees_it(one_site, content, field, values):
    client = serve(one_site)
    data(send(client, content))
    assert [row[field] for row in data(client.get("/items"))] == values


def test_a_short_row_clears_nothing_and_a_doubtful_dry_run_writes_nothing(one_site):
    client = serve(one_site)
    one_site.add(Item(name="old", post_code="1", count=5, ratio=1))
    data(send(client, "post_code,name,ratio,count\n1,new,\n", "upsert=post_code"))
    error(send(client, "name\na\n", "dry_run"), 400)
    error(client.post("/items/import", files={"file": b"name\na\n", "dry_run": b"true"}), 400)
    assert one_site.sql("SELECT name, ratio, count FROM item") == [("new", None, 5)]


def test_a_reference_to_a_row_of_the_file_is_not_pointed_at_a_stranger(one_site):
    class Node(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        parent_id: int | None = Field(default=None, foreign_key="node.id")

    client = one_site.serve(one_site.maniflex(Node).use(Import()))
    file = {"file": b"id,parent_id\n2,\n3,\n4,2\n"}
    (fault,) = error(client.post("/nodes/import", files=file), 422)["details"]
    assert fault["row"] == 4 and "ignore=id" in fault["message"]


def test_a_header_that_is_inside_a_long_quoted_cell_is_none(one_site):
    content = b'"x\nname\n' + b"a" * 200_001 + b'"\n\nfoo\nbar\n'
    assert "no row names" in error(send(serve(one_site), content), 400, "INVALID_FILE")["message"]


def test_the_command_imports_into_a_mounted_app(tmp_path, one_site):
    project = Project(tmp_path, one_site.url)
    project.write(MODELS + 'outer = FastAPI()\nouter.mount("/v1", app)')
    (tmp_path / "good.csv").write_text("Stock\n1\n")
    project.run("maniflex", "import", "main:outer", "Part", "good.csv", "--tenant", "a")
    assert one_site.sql("SELECT org, stock FROM part") == [("a", 1)]
