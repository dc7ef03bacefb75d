"""What every storage must do."""

import io
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from fastapi_maniflex.storage import FileInfo, LocalStorage

KEY = f"uploads/{'0' * 32}/a.txt"


def info(size):
    return FileInfo(filename='é "😀".txt', content_type="text/plain", size=size, owner="me", attached=True)


@pytest.mark.parametrize("size", [0, 5, 9 * 1024 * 1024])
def test_a_file_comes_back_whole_or_in_part(shelf, size):
    (storage, names), content = shelf, os.urandom(size)
    storage.put(KEY, io.BytesIO(content), info(size))
    assert (storage.stat(KEY), names()) == (info(size), ["a.txt"])
    assert b"".join(storage.read(KEY, 0, size)) == content
    assert b"".join(storage.read(KEY, min(1, size), min(3, size))) == content[1:3]
    for _ in range(2):
        storage.delete(KEY)
    assert (storage.stat(KEY), names()) == (None, [])
    with pytest.raises(FileNotFoundError):
        list(storage.read(KEY, 0, 1))


def test_a_failed_write_leaves_nothing(shelf, tmp_path):
    class Failing(io.BytesIO):
        def read(self, size=-1):
            raise OSError("the source is gone")

    with pytest.raises(OSError):
        shelf[0].put(KEY, Failing(b"abc"), info(3))
    assert shelf[0].stat(KEY) is None and not [each for each in tmp_path.rglob("*") if each.is_file()]


def test_a_claim_is_given_once_until_it_is_deleted(shelf):
    storage = shelf[0]
    assert [storage.claim("claims/a") for _ in range(2)] == [True, False]
    storage.delete("claims/a")
    assert storage.claim("claims/a")


@pytest.mark.parametrize(
    "key", ["../a", "/a", "a/../b", "a//b", ".secret", "a/.a.json", "a\\b", "a\0", "", "a\n"]
)
def test_a_key_cannot_leave_the_storage(shelf, key):
    with pytest.raises(ValueError, match="not a storage key"):
        shelf[0].stat(key)


def test_a_link_out_of_the_folder_is_not_followed(tmp_path):
    (tmp_path / "files").mkdir()
    (tmp_path / "files/out").symlink_to(tmp_path)
    with pytest.raises(PermissionError):
        LocalStorage(tmp_path / "files").stat("out/anything")


def test_workers_that_share_a_folder_agree(tmp_path):
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: LocalStorage(tmp_path).url(KEY, None), range(8)))) == 1
        assert sum(pool.map(lambda _: LocalStorage(tmp_path).claim("claims/a"), range(8))) == 1


def test_the_first_stored_format_is_read(tmp_path):
    path = tmp_path / KEY
    path.parent.mkdir(parents=True)
    path.write_text("hello")
    path.with_name(".a.txt.json").write_text(
        '{"format": "1", "filename": "%C3%A9.txt", "owner": "-", '
        '"attached": "0", "content_type": "text/plain"}'
    )
    storage = LocalStorage(tmp_path, secret="0123456789abcdef")
    assert storage.stat(KEY) == FileInfo(filename="é.txt", content_type="text/plain", size=5)
    assert storage.url(KEY, None) == f"/files/{KEY}?signature=a2d135e1d5bdd1c693864c4476673a9db0f53f80"
