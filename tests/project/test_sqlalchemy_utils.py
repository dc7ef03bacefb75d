"""The column types of SQLAlchemy-Utils."""

from tests.support.projects import Project


def test_values_make_a_round_trip_and_bad_ones_are_refused(database_url, tmp_path):
    program = f"from tests.support.sqlalchemy_utils_app import run; run({database_url!r})"
    assert "checked" in Project(tmp_path, "").run("python", program)
