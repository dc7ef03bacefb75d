"""Drives the bookstore with the client that scripts/clients generates. It reads what the demo prints."""

import re
import sys
from io import BytesIO
from typing import TypeVar
from uuid import UUID

from bookstore import AuthenticatedClient, models
from bookstore.api.book import create_book_api_books_post as create_book
from bookstore.api.book import download_cover_book_api_books_id_cover_get as download_cover
from bookstore.api.book import export_books_api_books_export_get as export_books
from bookstore.api.book import list_books_api_books_get as list_books
from bookstore.api.book import update_book_api_books_id_patch as update_book
from bookstore.api.user import create_user_api_users_post as create_user
from bookstore.api.user import login_api_login_post as login
from bookstore.types import File

T = TypeVar("T")
PNG = b"\x89PNG\r\n\x1a\n" + bytes(92)


def expect(kind: type[T], value: object) -> T:
    assert isinstance(value, kind), value
    return value


def client_with(token: str) -> AuthenticatedClient:
    return AuthenticatedClient(address, token=token, httpx_args={"trust_env": False})


def log_in(email: str, password: str) -> AuthenticatedClient:
    reply = login.sync(client=guest, body=models.Login(email=email, password=password))
    return client_with(expect(models.AppLoginEnvelope, reply).data.access_token)


((address, admin_email, admin_password),) = re.findall(
    r"(http://[\d.:]+).* as (\S+) .* (\S+)", sys.stdin.read()
)
# The generator asks for this class wherever a route takes a token, even one that may be left out.
guest = client_with("")
del guest.get_httpx_client().headers["Authorization"]

form = models.UserCreateBody(email="reader@example.com", password="long enough", name="Reader")
assert (
    expect(models.UserEnvelope, create_user.sync(client=guest, body=form)).data.role == models.Role.CUSTOMER
)
reader, admin = log_in(form.email, form.password), log_in(admin_email, admin_password)

page = list_books.sync(
    client=reader, filter_=["author.name:contains:austen"], sort=["title"], include="author"
)
books = expect(models.BookPageEnvelope, page).data
assert [book.title for book in books] == ["Emma", "Persuasion", "Pride and Prejudice"]
austen = expect(UUID, expect(models.AuthorRecord, books[0].author).id)

new = models.BookCreateBody(title="Sanditon", isbn="9780140431025", price="6.50", author_id=austen)
key = expect(UUID, expect(models.BookEnvelope, create_book.sync(client=admin, body=new)).data.id)
changed = update_book.sync(key, client=admin, body=models.BookUpdateBody(stock=3), select="stock")
assert expect(models.BookEnvelope, changed).data.to_dict() == {"stock": 3}

cover = models.UpdateBookApiBooksIdPatchFilesBody(cover=File(BytesIO(PNG), "cover.png", "image/png"))
expect(models.BookEnvelope, update_book.sync(key, client=admin, body=cover))
assert expect(File, download_cover.sync(key, client=guest)).payload.read() == PNG
assert "Sanditon" in expect(str, export_books.sync(client=reader))

assert (
    expect(models.ManiflexErrorEnvelope, create_book.sync(client=reader, body=new)).error.code == "FORBIDDEN"
)
refused = update_book.sync(key, client=admin, body=models.BookUpdateBody(stock=-1))
(detail,) = expect(list, expect(models.ManiflexErrorEnvelope, refused).error.details)
assert expect(models.ManiflexFieldError, detail).field == "stock"
