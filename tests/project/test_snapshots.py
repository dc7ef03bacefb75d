"""A difference here is a change to what is promised.

If it only adds, run `python -m tests.support.snapshots`.
"""

import json

from tests.support.snapshots import SNAPSHOTS, bookstore_document, public_names


def test_the_public_names_and_their_arguments_are_as_promised():
    assert public_names().splitlines() == (SNAPSHOTS / "public-names.txt").read_text().splitlines()


def test_the_bookstores_document_is_as_promised():
    assert json.loads(bookstore_document()) == json.loads((SNAPSHOTS / "bookstore-openapi.json").read_text())
