import pytest

from examples.blog import app  # noqa: F401


@pytest.mark.parametrize("position", [0, 1])
def test_a_deleted_post_is_gone_until_it_is_restored(mfx_client, position):
    posts = mfx_client.get("/api/posts").json()["data"]
    url = f"/api/posts/{posts[position]['id']}"
    mfx_client.delete(url)
    assert (len(posts), mfx_client.get(url).status_code) == (4, 404)
    mfx_client.post(f"{url}/restore")
    assert mfx_client.get(url).json()["data"]["title"] == posts[position]["title"]
