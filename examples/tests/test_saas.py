from examples.saas import Organization, app, mfx  # noqa: F401
from fastapi_maniflex import Principal


async def found(name):
    async with mfx.transaction(system=True) as ctx:
        return await ctx.repo(Organization).create({"name": name})


def test_only_billing_lifts_the_quota(mfx_client):
    acme = mfx_client.portal.call(found, "Acme")

    def create():
        return mfx_client.post("/api/projects", json={"name": "p"}).status_code

    def upgrade():
        return mfx_client.patch(f"/api/organizations/{acme.id}", json={"plan": "pro"}).status_code

    with mfx_client.acting_as(Principal(user_id="ann", tenant_id=acme.id, roles=["admin"])):
        assert ([create() for _ in range(4)], upgrade()) == ([201, 201, 201, 402], 403)
        with mfx_client.acting_as(Principal(user_id="billing", tenant_id=acme.id, roles=["billing"])):
            assert upgrade() == 200
        assert create() == 201
