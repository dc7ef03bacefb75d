"""When SQLAlchemy changes, start-up stops or a fast path steps aside. Nothing goes wrong silently."""

import subprocess
import sys
import textwrap
from importlib.metadata import version

import pytest
from sqlalchemy import (
    BigInteger,
    Integer,
    QueuePool,
    SmallInteger,
    String,
    bindparam,
    column,
    create_engine,
    event,
)
from sqlalchemy.orm import Session, aliased
from sqlalchemy.sql.compiler import SQLCompiler
from sqlmodel import Field

from fastapi_maniflex import ConfigurationError, Settings, fast_paths
from fastapi_maniflex._compat import sqlalchemy_direct, sqlalchemy_orm, sqlalchemy_queries
from fastapi_maniflex.db.sql.binding import UntypedValue
from fastapi_maniflex.model.types.codec import ColumnCodec
from fastapi_maniflex.model.types.column_limits import check_storable
from tests.support.harness import data, new_base

NAMES_THE_VERSION = f"with SQLAlchemy {version('SQLAlchemy')}"


@pytest.fixture
def engine():
    engine = create_engine("sqlite://")
    yield engine
    engine.dispose()


@pytest.mark.parametrize(
    "method",
    ["visit_table", "visit_column", "visit_select", "visit_textclause", "visit_unsupported_compilation"],
)
def test_a_compiler_method_that_is_no_longer_called_stops_start_up(monkeypatch, method):
    monkeypatch.delattr(sqlalchemy_queries._Tracer, method)
    sqlalchemy_queries._check_tracing.cache_clear()
    with pytest.raises(ConfigurationError, match=NAMES_THE_VERSION):
        sqlalchemy_queries.reads_of(column("a"))


def test_a_pool_that_hides_its_overflow_stops_start_up(monkeypatch):
    construct = QueuePool.__init__

    def renamed(self, *arguments, **options):
        construct(self, *arguments, **options)
        del self._max_overflow

    monkeypatch.setattr(QueuePool, "__init__", renamed)
    sqlalchemy_orm._check_pools.cache_clear()
    with pytest.raises(ConfigurationError, match=NAMES_THE_VERSION):
        sqlalchemy_orm.check_sessions_and_joins()


@pytest.mark.parametrize("name", ["after_transaction_create", "after_begin", "before_commit", "after_commit"])
def test_the_apps_listeners_do_not_hear_of_the_check_on_sessions(name):
    heard = []

    def listener(*arguments):
        heard.append(name)

    event.listen(Session, name, listener)
    try:
        sqlalchemy_orm._check_transactions.cache_clear()
        sqlalchemy_orm.check_sessions_and_joins()
    finally:
        event.remove(Session, name, listener)
    assert not heard


def test_statements_go_through_sqlalchemy_if_its_compiler_has_changed(monkeypatch, request, engine):
    request.addfinalizer(sqlalchemy_direct.is_available.cache_clear)
    with engine.connect() as connection:
        assert fast_paths.can_run_directly(Settings(), connection)
        monkeypatch.delattr(SQLCompiler, "_process_parameters_for_postcompile")
        sqlalchemy_direct.is_available.cache_clear()
        assert not fast_paths.can_run_directly(Settings(), connection)


@pytest.mark.parametrize(("option", "is_direct"), [("logging_token", True), ("added_later", False)])
def test_an_unknown_execution_option_turns_direct_statements_off(engine, option, is_direct):
    with engine.execution_options(**{option: "x"}).connect() as connection:
        assert fast_paths.can_run_directly(Settings(), connection) is is_direct


def test_a_session_with_binds_is_not_skipped(engine):
    class Routed(new_base(), table=True):
        id: int = Field(primary_key=True)

    assert fast_paths.can_skip_session(Settings(), Session(engine))
    assert not fast_paths.can_skip_session(Settings(), Session(binds={Routed: engine}))


def test_a_listener_for_an_event_of_a_later_sqlalchemy_turns_its_fast_path_off():
    source = r"""
        import re
        from importlib.machinery import SourceFileLoader

        get_code = SourceFileLoader.get_code

        def with_more_events(loader, name):
            if name not in ("sqlalchemy.engine.events", "sqlalchemy.orm.events"):
                return get_code(loader, name)
            header = r"(?ms)^class (Connection|Dialect|Session|Mapper|Instance|Attribute)Events\(.*?\):\n"
            method = r"\g<0>    def later_\1(self, target): pass\n"
            return compile(re.sub(header, method, loader.get_source(name)), loader.path, "exec")

        SourceFileLoader.get_code = with_more_events

        from sqlalchemy import create_engine, event
        from sqlmodel import Field, Session, SQLModel
        from fastapi_maniflex import Settings, fast_paths
        from fastapi_maniflex.model.describe import describe

        class Note(SQLModel, table=True):
            id: int = Field(primary_key=True)

        def listener(*arguments):
            pass

        engine = create_engine("sqlite://")
        model = describe(Note, {}, [])
        for target, name, decide, argument in [
            (engine, "later_Connection", fast_paths.can_run_directly, engine.connect),
            (engine, "later_Dialect", fast_paths.can_run_directly, engine.connect),
            (Session, "later_Session", fast_paths.can_skip_session, Session),
            (Session, "later_Session", fast_paths.can_skip_session, lambda: None),
            (Note, "later_Mapper", fast_paths.can_skip_orm, lambda: model),
            (Note, "later_Instance", fast_paths.can_skip_orm, lambda: model),
            (Note.id, "later_Attribute", fast_paths.can_skip_orm, lambda: model),
        ]:
            before = decide(Settings(), argument())
            event.listen(target, name, listener)
            print(before, decide(Settings(), argument()))
            event.remove(target, name, listener)
    """
    command = [sys.executable, "-c", textwrap.dedent(source)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.stdout.splitlines() == ["True False"] * 7, done.stderr


def test_a_columns_variant_for_postgresql_decides_its_range():
    wide = ColumnCodec(Integer().with_variant(BigInteger(), "postgresql"), int)
    check_storable(wide, 2**40, "postgresql")
    narrow = ColumnCodec(BigInteger().with_variant(SmallInteger(), "postgresql"), int)
    with pytest.raises(ValueError, match="32767"):
        check_storable(narrow, 2**15, "postgresql")


def test_an_untyped_value_does_not_take_the_type_of_what_it_is_compared_with():
    comparison = column("name", String) == bindparam("given", "a", type_=UntypedValue())
    assert isinstance(comparison.right.type, UntypedValue)


@pytest.mark.parametrize("is_stray", [False, True])
def test_a_scope_may_name_its_own_table_but_no_alias_of_it(owned_site, is_stray):
    class Note(new_base(), table=True):
        id: int = Field(primary_key=True)

    mfx = owned_site.maniflex()
    mfx.register(Note, scope=lambda ctx: (aliased(Note) if is_stray else Note).id > 0)
    response = owned_site.serve(mfx).get("/notes")
    if is_stray:
        assert response.status_code in (401, 403)
    else:
        assert data(response) == []
