from datetime import date
from decimal import Decimal
from typing import Annotated
from uuid import UUID, uuid4

import pytest
from sqlalchemy import JSON, CheckConstraint, bindparam, case, func, insert, literal, null, update
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import IntegrityError
from sqlmodel import Field, Relationship, Session, select

from fastapi_maniflex import (
    Batch,
    ConfigurationError,
    Encrypted,
    Filterable,
    Restore,
    Slugify,
    SoftDelete,
    Unique,
    live_unique,
)
from fastapi_maniflex.encryption import EncryptionError, EnvKeyProvider, Key, VaultKeyProvider, vault
from tests.support.fake_vault import running_vault
from tests.support.harness import (
    Site,
    bad_fields,
    column,
    created,
    data,
    error,
    new_base,
    recorded_statements,
)
from tests.support.servers import eventually

pytestmark = pytest.mark.usefixtures("keys")


class Keyed(new_base()):
    id: int | None = Field(default=None, primary_key=True)


class Ward(Keyed, table=True):
    patients: list["Patient"] = Relationship()


class Patient(Keyed, table=True):
    ssn: Annotated[str | None, Encrypted(key="patient-pii")] = Field(default=None, unique=True, max_length=11)
    note: Annotated[str, Encrypted] = ""
    born: Annotated[date | None, Encrypted] = None
    fee: Annotated[Decimal | None, Encrypted] = Field(default=None, max_digits=6, decimal_places=2)
    chart: Annotated[dict | None, Encrypted] = Field(default=None, sa_type=JSON)
    badge: Annotated[UUID | None, Encrypted] = None
    beds: Annotated[int | None, Encrypted] = None
    ward_id: int | None = Field(default=None, foreign_key="ward.id")


class Card(Keyed, SoftDelete, table=True):
    __table_args__ = (live_unique("org", "number"),)
    org: str = "a"
    number: Annotated[str, Encrypted]


def serve(site, provider=None):
    return site.serve(
        site.maniflex(Ward, Patient, Card, key_provider=provider or EnvKeyProvider()).use(Batch(), Restore())
    )


def test_values_of_every_kind_are_stored_encrypted_and_read_back(site):
    client = serve(site)
    site.add(Ward())
    sent = {
        "ssn": "123-45-6789",
        "note": "enc:1:-:Zoë",
        "born": "1980-02-29",
        "fee": "9.50",
        "chart": {"a": [1, True]},
    }
    sent |= {"badge": str(uuid4()), "beds": 0}
    expected = {"id": 1, "ward_id": 1} | sent
    assert created(client.post("/patients", json=sent | {"ward_id": 1, "fee": 9.5})) == expected
    assert data(client.get("/wards/1?include=patients"))["patients"] == [expected]
    (stored,) = site.sql(f"SELECT {', '.join(sent)} FROM patient")
    assert all(value.startswith("enc:1:") for value in stored) and "6789" not in stored[0]
    assert data(client.patch("/patients/1", json={"beds": 2})) == expected | {"beds": 2}
    assert site.sql("SELECT ssn FROM patient") == [stored[:1]]
    assert bad_fields(client.patch("/patients/1", json={"ssn": "1" * 12, "born": "x"})) == ["born", "ssn"]


def test_a_value_is_unique_until_it_is_cleared(site):
    client = serve(site)
    created(client.post("/patients", json={"ssn": "1"}))
    assert bad_fields(client.post("/patients", json={"ssn": "1"}), 409) == ["ssn"]
    upserted = data(client.post("/patients/_batch?upsert=ssn", json={"items": [{"ssn": "1", "note": "a"}]}))
    assert (upserted[0]["id"], upserted[0]["note"]) == (1, "a")
    data(client.patch("/patients/1", json={"ssn": None}))
    assert column(client.post("/patients/_batch?upsert=ssn", json={"items": [{"ssn": "1"}]}), "ssn") == ["1"]


def test_a_partial_index_of_several_columns_holds(owned_site):
    client = serve(owned_site)
    for org in "ab":
        created(client.post("/cards", json={"org": org, "number": "4111"}))
    assert bad_fields(client.post("/cards", json={"number": "4111"}), 409) == ["number", "org"]
    client.delete("/cards/1")
    created(client.post("/cards", json={"number": "4111"}))
    error(client.post("/cards/1/restore"), 409)


def test_old_plaintext_is_readable_and_still_unique(site):
    client = serve(site)
    site.sql("INSERT INTO patient (ssn, note, born) VALUES ('1', 'old', '1980-02-29')")
    assert data(client.patch("/patients/1", json={"ssn": "1"}))["born"] == "1980-02-29"
    assert bad_fields(client.post("/patients", json={"ssn": "1"}), 409) == ["ssn"]
    site.sql("UPDATE patient SET ssn = NULL")
    created(client.post("/patients", json={"ssn": "1"}))
    with recorded_statements() as statements:
        created(client.post("/patients", json={"ssn": "2"}))
    assert not any("ssn =" in each for each in statements)


def test_any_damage_and_a_wrong_key_are_errors(one_site, monkeypatch, keys, caplog):
    client = serve(one_site)
    created(client.post("/patients", json={"ssn": "1"}))
    ((good,),) = one_site.sql("SELECT ssn FROM patient")
    flipped = [good[:n] + "AB"[good[n] == "A"] + good[n + 1 :] for n in range(4, len(good) - 1)]
    for bad in *flipped, good[:-4], good[:20], "enc:", "enc:1:-" + good[50:]:
        one_site.sql("UPDATE patient SET ssn = :bad", bad=bad)
        error(client.get("/patients/1"), 500)
    one_site.sql("UPDATE patient SET ssn = :good", good=good)
    monkeypatch.setenv("MFX_KEY_PATIENT_PII", keys["MFX_KEY_DEFAULT"])
    assert "MFX" not in error(serve(one_site).get("/patients/1"), 500)["message"]
    assert "Patient.ssn cannot be decrypted: MFX_KEY_PATIENT_PII does not have the key" in caplog.text
    # Each Maniflex keeps its own keys.
    assert data(client.get("/patients/1"))["ssn"] == "1"


def test_the_apps_own_session_sees_plaintext_and_stores_none(owned_site):
    serve(owned_site)
    owned_site.add(Patient(ssn="1", note="a"), Patient(ssn="2"))
    with Session(owned_site.engine) as session:
        assert session.exec(select(Patient).where(Patient.ssn == "1")).one().note == "a"
        session.exec(update(Patient).where(Patient.ssn.in_(["2"])).values(ssn="3"))
        assert session.exec(select(Patient.ssn).where(Patient.ssn != "1")).all() == ["3"]
        session.commit()
        for condition in (
            lambda: Patient.note == "a",
            lambda: Patient.ssn.like("1%"),
            lambda: Patient.beds > 1,
        ):
            with pytest.raises(EncryptionError):
                session.exec(select(Patient).where(condition())).all()
    with pytest.raises(IntegrityError):
        owned_site.add(Patient(ssn="3"))
    assert all(value.startswith("enc:") for (value,) in owned_site.sql("SELECT ssn FROM patient"))


def test_a_sql_expression_cannot_store_plaintext(owned_site):
    serve(owned_site)
    owned_site.add(Patient(id=1, ssn="1", note="a"))
    upsert = (sqlite if owned_site.is_sqlite else postgresql).insert(Patient).values(id=1, note="b")
    plain = [literal("x"), func.upper("x"), case((Patient.id == 1, "x")), func.coalesce(Patient.ssn, "x")]
    with Session(owned_site.engine) as session:
        for value in plain:
            for statement in (
                update(Patient).values(note=value),
                update(Patient.__table__).ordered_values(("note", value)),
                insert(Patient).values(note=value),
                insert(Patient).values([{"note": "y"}, {"note": value}]),
                insert(Patient).from_select(["note"], select(value)),
                upsert.on_conflict_do_update(index_elements=["id"], set_={"note": value}),
            ):
                with pytest.raises(EncryptionError, match=r"Patient\.note is encrypted"):
                    session.exec(statement)
            session.get(Patient, 1).note = value
            with pytest.raises(EncryptionError, match=r"Patient\.note is encrypted"):
                session.flush()
            session.rollback()
        with pytest.raises(EncryptionError, match=r"Patient\.note is encrypted"):
            session.exec(insert(Patient).from_select(["note"], select(bindparam("x"))))

        session.exec(upsert.on_conflict_do_update(index_elements=["id"], set_={"note": upsert.excluded.note}))
        session.exec(insert(Patient).from_select(["id", "note"], select(literal(2), Patient.note)))
        session.exec(upsert.on_conflict_do_update(index_elements=["id"], set_={"note": "c"}))
        session.exec(insert(Patient).values([{"id": 3, "note": "d"}, {"id": 4, "note": "e"}]))
        session.exec(update(Patient).where(Patient.id == 4).values(ssn=Patient.note, born=null()))
        session.commit()
        rows = session.exec(select(Patient.ssn, Patient.note)).all()
    assert set(rows) == {("1", "c"), (None, "b"), (None, "d"), ("e", "e")}
    assert all(value.startswith("enc:") for (value,) in owned_site.sql("SELECT note FROM patient"))


def test_a_class_that_no_maniflex_has_cannot_be_written_and_create_all_keeps_it_unique(owned_site):
    class Secret(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        text: Annotated[str, Encrypted()] = Field(unique=True)

    Secret.metadata.create_all(owned_site.engine)
    with pytest.raises(EncryptionError, match="key_provider") as raised:
        owned_site.add(Secret(text="marker"))
    assert "marker" not in str(raised.value)
    mfx = owned_site.maniflex(Secret, key_provider=EnvKeyProvider())
    with pytest.raises(IntegrityError):
        owned_site.add(Secret(text="a"), Secret(text="a"))
    assert data(owned_site.serve(mfx).get("/secrets")) == []


def test_a_class_that_was_used_before_can_be_encrypted_from_outside(site):
    class Theirs(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        text: str = Field(unique=True)

    def find():
        with Session(site.engine) as session:
            return session.exec(select(Theirs.text).where(Theirs.text == "new")).all()

    Theirs.metadata.create_all(site.engine)
    site.add(Theirs(text="old"))
    assert find() == []
    mfx = site.maniflex(key_provider=EnvKeyProvider())
    mfx.register(Theirs, fields={"text": [Encrypted]})
    client = site.serve(mfx)
    site.add(Theirs(text="new"))
    created(client.post("/theirs", json={"text": "newer"}))
    assert (column(client.get("/theirs"), "text"), find()) == (["old", "new", "newer"], ["new"])
    assert [text[:4] for (text,) in site.sql("SELECT text FROM theirs ORDER BY id")] == [
        "old",
        "enc:",
        "enc:",
    ]


def test_a_missing_key_stops_start_up(one_site, monkeypatch):
    monkeypatch.delenv("MFX_KEY_DIGEST")
    monkeypatch.setenv("MFX_KEY_PATIENT_PII", "c2hvcnQ=")
    with pytest.raises(
        ConfigurationError, match=r"(?s)MFX_KEY_PATIENT_PII is not 32 bytes.*MFX_KEY_DIGEST is not set"
    ):
        serve(one_site)
    with pytest.raises(ConfigurationError, match="key_provider="):
        one_site.serve(one_site.maniflex(Card))


def test_what_cannot_be_encrypted_stops_start_up(one_site):
    class Odd(new_base(), table=True):
        id: Annotated[str, Encrypted] = Field(primary_key=True)
        a: Annotated[str, Encrypted, Filterable]
        b: Annotated[bytes, Encrypted]
        c: Annotated[str, Encrypted(key="digest")]
        d: Annotated[str, Encrypted] = Field(sa_column_kwargs={"server_default": "x"})
        e: Annotated[str, Encrypted]
        f: Annotated[str, Encrypted]
        g: Annotated[int, Encrypted] = Field(sa_column_args=[CheckConstraint("g < 100")])
        slug: str

    mfx = one_site.maniflex(key_provider=EnvKeyProvider())
    mfx.register(Odd, tenant_field="e").use(Unique("f"), Slugify("f"))
    with pytest.raises(ConfigurationError) as raised:
        one_site.serve(mfx)
    named = sorted(problem.partition(":")[0] for problem in raised.value.problems)
    assert named == ["Odd", "Odd", *(f"Odd.{name}" for name in (*"abcdeg", "id"))]


def test_vault_is_asked_once_for_a_data_key_and_may_rotate(site, monkeypatch):
    with running_vault("default", "patient-pii", "digest") as server:

        def start():
            own = site.enter_context(Site(site.url, site.mode))
            return serve(own, VaultKeyProvider(server.address, token=lambda: server.token))

        first = start()
        created(first.post("/patients/_batch", json={"items": [{"ssn": str(n)} for n in range(5)]}))
        for name in server.keys:
            server.rotate(name)
        second = start()
        server.is_sealed = True
        error(second.get("/patients"), 503, "KEYS_UNAVAILABLE")
        server.is_sealed, server.requests, server.token = False, [], "renewed"
        assert column(second.get("/patients"), "ssn") == list("01234")
        assert server.requests == ["decrypt/default"]
        error(second.post("/patients", json={"ssn": "1"}), 409)

        def writes_under_the_new_version():
            number = created(first.post("/cards", json={"number": uuid4().hex}))["id"]
            return ":vault:v2:" in site.sql("SELECT number FROM card WHERE id = :id", id=number)[0][0]

        monkeypatch.setattr(vault, "_RECHECK_SECONDS", 0.05)
        eventually(writes_under_the_new_version)


def test_vault_without_the_key_or_the_right_stops_start_up(one_site):
    with running_vault("default", "digest") as server:
        for token, cause in ("token", "encryption key not found"), ("wrong", "permission denied"):
            with pytest.raises(ConfigurationError, match=cause):
                serve(one_site, VaultKeyProvider(server.address, token=token))
    with pytest.raises(ConfigurationError, match="https"):
        VaultKeyProvider("http://vault.invalid")


def test_another_key_for_digests_stops_start_up(owned_site, monkeypatch, keys):
    created(serve(owned_site).post("/patients", json={"ssn": "1"}))
    monkeypatch.setenv("MFX_KEY_DIGEST", keys["MFX_KEY_DEFAULT"])
    with pytest.raises(ConfigurationError, match="another key named digest"):
        serve(owned_site)


def test_equal_numbers_are_one_value_and_sql_cannot_compute_with_them(one_site):
    class Rate(new_base(), table=True):
        id: int | None = Field(default=None, primary_key=True)
        value: Annotated[Decimal, Encrypted] = Field(unique=True)

    client = one_site.serve(one_site.maniflex(Rate, key_provider=EnvKeyProvider()))
    statuses = [
        client.post("/rates", json={"value": each}).status_code
        for each in ("1.5", "1.50", "150", "1.5e2", "0", "-0.0")
    ]
    assert statuses == [201, 409] * 3
    for compute in lambda: Rate.value + 1, lambda: 2 * Rate.value:
        with pytest.raises(EncryptionError):
            compute()


@pytest.mark.parametrize("reference", ["", "a\nb", "a\x00", None])
def test_a_key_needs_a_reference_that_can_be_stored(reference):
    with pytest.raises(ValueError, match="reference"):
        Key(secret=b"k" * 32, reference=reference, version="1")


def test_a_reply_from_vault_has_a_limit():
    with running_vault("default") as server:
        server.datakey = lambda versions, bits: "x" * 70_000
        with pytest.raises(OSError, match="more than 65536 bytes"):
            VaultKeyProvider(server.address, token="token").current("default")
