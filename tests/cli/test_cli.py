import pytest

from tests.support.projects import Project

MODELS = """
class Customer(Model, table=True):
    homeEmail: str
    email_verified: bool = False
    phone: Annotated[str, Hidden] = ""
    owner: str = ""

def login(x_user: Annotated[str, Header()]):
    return Principal(user_id=x_user)
"""


@pytest.fixture
def project(tmp_path, sqlite_url):
    return Project(tmp_path, sqlite_url)


def test_routes_shows_prefixes_rules_and_scopes(project):
    project.write(
        MODELS + 'mfx.register(Customer, auth=login, owner_field="owner", access={"delete": HasRole("a")})'
    )
    lines = [" ".join(line.split()) for line in project.run("maniflex", "routes", "main:mfx").splitlines()]
    assert (len(lines), lines[-1]) == (
        6,
        "DELETE /api/customers/{id} Customer delete the role 'a' owner owner",
    )


def test_check_reports_mistakes_without_a_database(project):
    project.write(MODELS + 'mfx.register(Customer, owner_field="onwer")')
    assert "did you mean 'owner'" in project.run("maniflex", "check", "main:app", status=1)
    assert not (project.folder / "test.db").exists()


def test_the_production_check_fails_until_each_finding_is_declared(project):
    project.write(MODELS + 'mfx.register(Customer, access={"create": Public})')
    project.run("maniflex", "check", "main:app", MFX_AUTO_MIGRATE="1")
    check = ["maniflex", "check", "--production", "main:app"]
    names = ["auto-migrate", "Customer.update", "Customer.delete", "Customer.homeEmail"]
    report = project.run(*check, status=1, MFX_AUTO_MIGRATE="1")
    assert [line.rpartition("--allow ")[2][:-1] for line in report.splitlines()[1:]] == names
    project.run(*check, *(f"--allow={name}" for name in names), MFX_AUTO_MIGRATE="1")
    report = project.run("maniflex", "check", "main:app", "--allow=Customer.updaet", status=1)
    assert "names no finding; did you mean 'Customer.update'" in report


@pytest.mark.parametrize(
    ("source", "status"),
    [
        ('mfx.register(Customer, auth=login, owner_field="owner")', 0),
        ("mfx.register(Customer, auth=login)", 1),
        ('mfx.register(Customer, auth=login, access=HasRole("staff"))', 0),
        ('mfx.register(Customer, fields={"homeEmail": [WriteOnly]}, dependencies=[Depends(login)])', 0),
        ('mfx.register(Customer, fields={"homeEmail": [WriteOnly]}, dependencies=[Depends(lambda: 1)])', 1),
    ],
)
def test_what_counts_as_protection(project, source, status):
    project.write(MODELS + source)
    project.run("maniflex", "check", "--production", "main:app", status=status)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("main", "module:attribute"),
        ("mian:app", "no module mian"),
        ("main:ap", "'app'"),
        ("main:os", "is a module"),
    ],
)
def test_a_wrong_target_is_explained(project, target, message):
    project.write("")
    report = project.run("maniflex", "routes", target, status=1)
    assert message in report and "Traceback" not in report


def test_init_overwrites_nothing(project):
    project.write("")
    (project.folder / "alembic.ini").write_text("mine")
    assert "alembic_options" in project.run("maniflex", "init", "main:mfx", status=1)
    assert ((project.folder / "alembic.ini").read_text(), (project.folder / "alembic").exists()) == (
        "mine",
        False,
    )


def test_the_production_check_names_a_child_that_lacks_its_parents_scope(project):
    project.write(
        MODELS
        + """
from uuid import UUID
from sqlmodel import Field
from fastapi_maniflex import Through

class Order(Model, table=True):
    customer_id: UUID = Field(foreign_key="customers.id")

class Visit(Model, table=True):
    customer_id: UUID = Field(foreign_key="customers.id")

mfx.register(Customer, auth=login, owner_field="owner")
mfx.register(Order, auth=login)
mfx.register(Visit, auth=login, scope=Through("customer_id"))
"""
    )
    report = project.run("maniflex", "check", "--production", "main:app", status=1)
    assert "Add scope=Through('customer_id') (--allow Order.customer_id)" in report
    assert "Visit" not in report


def test_the_production_check_names_privileges_and_credentials(project):
    project.write(
        MODELS
        + """
class User(Model, table=True):
    is_superuser: bool = False
    hashed_password: str = ""

mfx.register(User, auth=login, owner_field="id")
"""
    )
    check = ["maniflex", "check", "--production", "main:app"]
    report = project.run(*check, status=1)
    assert "User.is_superuser looks like a privilege" in report
    assert "User.hashed_password looks like a credential" in report
    project.run(*check, "--allow=User.is_superuser", "--allow=User.hashed_password")
