import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.harness import recorded_statements
from tests.support.resolvespec_models import NOW, Door


@pytest.mark.not_mysql
def test_computed_columns_give_the_same_on_each_database(site):
    door = Door(site)
    for expression, values in {
        "CONCAT(first_name, ' ', last_name)": ["Ann Ash", "Bob ", "Çem "],
        "EXTRACT(YEAR FROM AGE(birth_date))": [31, 32, None],
        "extract(year from birth_date) - extract(year from birth_date)": [0, 0, None],
        'LOWER("first_name")': ["ann", "bob", "çem"],
        "-(age + 2) * balance / 4": [-12.5, 0, 0],
        "age / (age - 40) > 0": [False, None, True],
        "concat(':age %s ', age)": [":age %s 18", ":age %s 40", ":age %s 65"],
        "balance": ["2.50", "0.00", "0.00"],
        "7": [7, 7, 7],
        "(NOT is_staff) IS NULL": [False, True, True],
        "(NOT is_staff) < is_staff": [True, None, None],
        "NOT NOT is_staff": [True, None, None],
        "1e30 * " * 11 + "age": [None, None, None],
        "1e-30 * " * 12 + "age": [0, 0, 0],
    }.items():
        options = {"columns": ["id"], "computedColumns": [{"name": "x", "expression": expression}]}
        assert [row["x"] for row in door.data(limit=3, **options)] == values, expression
        assert door.data("users/1", **options) == {"id": 1, "x": values[0]}
    day = [{"name": "day", "expression": "EXTRACT(DAY FROM created_at)"}]
    assert door.data("users/1", "update", {"age": 1}, computedColumns=day)["day"] == NOW.day


def test_custom_conditions_give_the_same_on_each_database(site):
    door = Door(site)
    for condition, values, ids in [
        ("LOWER(email) LIKE ?", ["%@example.com"], [1]),
        ("created_at > NOW() - INTERVAL '7 days'", [], [1, 3, 4, 5]),
        ("birth_date < CURRENT_DATE - INTERVAL '32 years'", [], [2]),
        ("age BETWEEN ? AND ? AND NOT (email IS NULL OR email = '')", [18, 64.5], [1]),
        ("age NOT IN (18, ?) AND first_name NOT ILIKE 'ç%'", [65], [2, 4]),
        ("? < age * 2 OR age < id", [100], [3]),
        ("age * 9999999999999999999 * 9999999999999999999 / 0 > 0", [], []),
        ("(age > 20) IS TRUE AND email IS NOT NULL", [], [2, 3]),
        ("first_name = ?", ["' OR 1=1 --"], []),
        ("email LIKE 'x\\'", [], []),
    ]:
        assert door.ids(customOperators=[{"condition": condition, "values": values}]) == ids, condition


def test_a_date_is_the_start_of_its_day(owned_site, monkeypatch):
    door = Door(owned_site)
    monkeypatch.setattr("fastapi_maniflex.resolvespec.sql_builder.utc_now", lambda: NOW.replace(hour=12))
    door.data("users/3", "update", {"birth_date": NOW.date().isoformat()})
    for condition, ids in {
        "birth_date < NOW()": [1, 2, 3],
        "NOW() <= birth_date": [],
        "birth_date > NOW() - INTERVAL '1 day'": [3],
        "birth_date = CURRENT_DATE": [3],
        "birth_date BETWEEN NOW() AND NOW() + INTERVAL '2 days'": [],
        "birth_date BETWEEN CURRENT_DATE AND NOW()": [3],
    }.items():
        assert door.ids(customOperators=[{"condition": condition}]) == ids, condition
    assert "CURRENT_DATE" in door.refusal(customOperators=[{"condition": "birth_date = NOW()"}])


def test_no_text_of_the_clients_is_in_a_statement(one_site):
    door = Door(one_site)
    with recorded_statements() as statements:
        door.data(
            computedColumns=[{"name": "marked", "expression": "CONCAT(email, 'marked') /* marked */"}],
            customOperators=[{"condition": "email <> 'marked' AND age < 12345"}],
        )
    assert statements and not any("marked" in each or "12345" in each for each in statements)


def test_all_other_sql_is_refused(one_site):
    door = Door(one_site)
    for sql in [
        "secret = 'x'",
        "user.age = 1",
        "age = (SELECT 1)",
        "age IN (SELECT id FROM post)",
        "age = 1; DROP TABLE post",
        "1 = 1 UNION SELECT 1",
        "pg_sleep(9) IS NULL",
        '"pg_sleep"(9) IS NULL',
        "CAST(email AS int) = 1",
        "email::int = 1",
        "email LIKE first_name",
        "email LIKE 'a' ESCAPE 'b'",
        "age = first_name",
        "age = 'old'",
        "email + 1 = 2",
        "created_at + INTERVAL '1 day' > NOW()",
        "created_at > NOW() - INTERVAL '99999999 years'",
        "age > 1e999",
        "age = ?",
        "age",
        "age > 1 x",
        "age >",
        "'",
        "(" * 9 + "age > 1" + ")" * 9,
        "NOT " * 200 + "TRUE",
        "1+" * 400 + "1 > 0",
        "age > 1" + " " * 1000,
    ]:
        door.refusal(customOperators=[{"condition": sql}])


ATOMS = [
    "age",
    "email",
    "balance",
    "birth_date",
    "created_at",
    "NOW()",
    "1",
    "0.5",
    "'a'",
    "NULL",
    "TRUE",
    "?",
]
FORMS = [
    *(f"{{}} {sign} {{}}" for sign in ["+", "-", "*", "/", "=", "<", "AND", "OR", "LIKE", "IS", ",", ""]),
    *["({})", "-{}", "NOT {}", "LOWER({})", "CONCAT({}, {})", "{} IN ({})", "{} BETWEEN {} AND 9", "AGE({})"],
    *["EXTRACT(DAY FROM {})", "EXTRACT(YEAR FROM AGE({}))", "{} - INTERVAL '1 day'", "INTERVAL {}"],
]
EXPRESSIONS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=5,
)
VALUES = st.sampled_from([0, -1.5, 10**40, "x", "\x00", "2030-01-01", True, None])


@pytest.fixture
def door(owned_site):
    return Door(owned_site)


@settings(max_examples=150, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(sql=EXPRESSIONS, value=VALUES)
def test_any_expression_is_answered_or_refused(door, sql, value):
    condition = {"condition": sql, "values": [value] * sql.count("?")}
    assert door.send(customOperators=[condition]).status_code in (200, 400)
    assert door.send(computedColumns=[{"name": "x", "expression": sql}]).status_code in (200, 400)
