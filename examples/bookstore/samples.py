"""Some rows to look at."""

from datetime import date

from examples.bookstore.models import Author, Book, BookGenre, Genre, Review, Role, User
from fastapi_maniflex import Context

ADMIN_EMAIL = "admin@example.com"

SHELF = {
    "Jane Austen": [
        ("Emma", 1815, "Romance"),
        ("Persuasion", 1817, "Romance"),
        ("Pride and Prejudice", 1813, "Romance"),
    ],
    "Mary Shelley": [("Frankenstein", 1818, "Gothic"), ("The Last Man", 1826, "Science fiction")],
    "H. G. Wells": [
        ("The Time Machine", 1895, "Science fiction"),
        ("The Invisible Man", 1897, "Science fiction"),
    ],
    "Emily Brontë": [("Wuthering Heights", 1847, "Gothic")],
    "Arthur Conan Doyle": [
        ("A Study in Scarlet", 1887, "Mystery"),
        ("The Hound of the Baskervilles", 1902, "Mystery"),
    ],
}


async def add_samples(ctx: Context, password: str) -> None:
    admin = await ctx.repo(User).create(
        {"email": ADMIN_EMAIL, "password": password, "name": "Admin", "role": Role.ADMIN}
    )
    labels = sorted({label for titles in SHELF.values() for *_, label in titles})
    genres = {label: await ctx.repo(Genre).create({"label": label}) for label in labels}
    number = 0
    for name, titles in SHELF.items():
        author = await ctx.repo(Author).create({"name": name})
        for title, year, label in titles:
            number += 1
            book = await ctx.repo(Book).create(
                {
                    "title": title,
                    "description": f"{label} by {name}, first published in {year}.",
                    "isbn": f"979{number:010}",
                    "price": f"{6 + number % 5}.99",
                    "stock": number * 7 % 23,
                    "published_on": date(year, 1, 1),
                    "author_id": author.id,
                }
            )
            await ctx.repo(BookGenre).create({"book_id": book.id, "genre_id": genres[label].id})
            if number % 3 == 1:
                review = {"rating": 5 - number % 2, "body": f"{name} at full stretch."}
                await ctx.repo(Review).create(review | {"book_id": book.id, "user_id": admin.id})
