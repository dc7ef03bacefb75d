import pytest

from tests.support.harness import Site
from tests.tenancy.deals import DealsApp


@pytest.fixture
def deals(postgres_url, request):
    """A function that makes the app, given how it keeps tenants apart and where it says so."""

    def make(mode, where="SessionSetup", driver="sync"):
        site = Site(postgres_url, driver)
        request.addfinalizer(site.close)
        return DealsApp(site, mode, where)

    return make
