from examples.existing_app import app  # noqa: F401
from fastapi_maniflex import Principal


def test_the_apps_own_route_sees_what_a_generated_one_wrote(mfx_client):
    with mfx_client.acting_as(Principal(user_id="ada")):
        assert mfx_client.post("/api/heroes", json={"name": "Rusty"}).status_code == 201
        assert mfx_client.post("/api/heroes", json={"name": "Captain North"}).status_code == 422
    assert mfx_client.get("/stats").json() == {"heroes": 1}


def test_the_real_login_still_works(mfx_client):
    assert mfx_client.get("/api/heroes").status_code == 401
    token = mfx_client.post("/login", auth=("ada", "secret")).json()["token"]
    assert mfx_client.get("/api/heroes", headers={"Authorization": f"Bearer {token}"}).json()["data"] == []
