"""A cascade removes the many-to-many links that a direct delete removes, and is bounded."""

import pytest
from sqlalchemy import Column, ForeignKey, Integer, Table, event
from sqlmodel import Field, Relationship

from fastapi_maniflex import ApiError, Batch, History, Limits, Restore, SoftDelete, Step
from tests.support.harness import column, data, error, new_base, recorded_statements

Base = new_base()


class Keyed(Base):
    id: int = Field(primary_key=True)


class Label(Keyed, SoftDelete, table=True):
    pass


class Artist(Keyed, table=True):
    label_id: int | None = Field(default=None, foreign_key="label.id", ondelete="CASCADE")


class Genre(Keyed, table=True):
    pass


class Mood(Keyed, table=True):
    pass


class AlbumGenre(Base, table=True):
    album_id: int = Field(foreign_key="album.id", primary_key=True)
    genre_id: int = Field(foreign_key="genre.id", primary_key=True)


class Album(Keyed, table=True):
    artist_id: int = Field(foreign_key="artist.id", ondelete="CASCADE")
    genres: list[Genre] = Relationship(link_model=AlbumGenre)


# It has no class, refers to a column that is not the key, and links to a model that is not registered.
song_mood = Table(
    "song_mood",
    Base.metadata,
    Column("code", Integer, ForeignKey("song.code", ondelete="RESTRICT")),
    Column("mood_id", Integer, ForeignKey("mood.id")),
)


class Song(Keyed, SoftDelete, table=True):
    code: int = Field(unique=True)
    album_id: int = Field(foreign_key="album.id", ondelete="CASCADE")
    moods: list[Mood] = Relationship(sa_relationship_kwargs={"secondary": song_mood})


class Post(Keyed, SoftDelete, table=True):
    parent_id: int | None = Field(default=None, foreign_key="post.id", ondelete="CASCADE")


def serve(site, mfx):
    Base.metadata.create_all(site.engine)
    client = site.serve(mfx)
    site.add(Label(id=1), Artist(id=1, label_id=1), Artist(id=2), Genre(id=1), Mood(id=1))
    for n in 1, 2:
        site.add(
            Album(id=n, artist_id=n), AlbumGenre(album_id=n, genre_id=1), Song(id=n, code=3 - n, album_id=n)
        )
        site.sql("INSERT INTO song_mood VALUES (:code, 1)", code=3 - n)
    return client


def links(site):
    return site.sql("SELECT album_id FROM albumgenre"), site.sql("SELECT code FROM song_mood")


@pytest.mark.parametrize("url", ["/artists/1", "/labels/1"])
def test_links_go_with_the_rows_that_the_database_deletes(site, url):
    client = serve(site, site.maniflex(Label, Artist, Album, Genre, Song))
    assert client.delete(url).status_code == 204
    assert links(site) == ([(2,)], [(1,)])
    assert (site.count("genre"), site.count("mood"), site.count("song")) == (1, 1, 1)


def test_a_registered_link_is_recorded_also_in_a_batch(owned_site):
    mfx = owned_site.maniflex(Label, Artist, Album, Genre, Song).use(Batch())
    mfx.register(AlbumGenre).use(History())
    client = serve(owned_site, mfx)
    assert client.request("DELETE", "/artists/_batch", json={"ids": [1, 2]}).status_code == 204
    assert links(owned_site) == ([], [])
    assert owned_site.sql("SELECT operation FROM albumgenre_history") == [("delete",), ("delete",)]


def test_a_failure_after_the_delete_keeps_the_links(owned_site):
    mfx = owned_site.maniflex(Label, Artist, Album, Genre, Song)

    @mfx.after(Step.DB)
    def refuse(ctx):
        raise ApiError(418, "NO", "no")

    error(serve(owned_site, mfx).delete("/artists/1"), 418)
    assert list(map(len, links(owned_site))) == [2, 2]


def serve_chain(site, length, limit):
    """Serve posts that each answer the one before, with the first answering the last."""
    client = site.serve(site.maniflex(Post, limits=Limits(cascade_rows=limit)).use(Restore()))
    rows = ", ".join(f"({n}, {n - 1 or 'NULL'})" for n in range(1, length + 1))
    site.sql(f"INSERT INTO post (id, parent_id) VALUES {rows}, (1000, NULL)")
    site.sql("UPDATE post SET parent_id = :last WHERE id = 1", last=length)
    return client


def test_a_long_chain_is_deleted_and_restored_up_to_the_limit(site):
    client = serve_chain(site, 60, limit=59)
    assert client.delete("/posts/1").status_code == 204
    assert column(client.get("/posts"), "id") == [1000]
    data(client.post("/posts/1/restore"))
    assert client.get("/posts").json()["meta"]["total"] == 61


def test_a_chain_is_followed_only_through_live_rows(owned_site):
    client = serve_chain(owned_site, 60, limit=59)
    owned_site.sql("UPDATE post SET deleted_at = '2020-01-01 00:00:00' WHERE id = 58")
    assert client.delete("/posts/1").status_code == 204
    assert column(client.get("/posts"), "id") == [59, 60, 1000]


def test_a_cascade_over_the_limit_is_refused_without_loading_its_rows(owned_site):
    client = serve_chain(owned_site, 300, limit=298)
    loaded = []

    def count(instance, _):
        loaded.append(instance.id)

    event.listen(Post, "load", count)
    owned_site.callback(event.remove, Post, "load", count)
    with recorded_statements() as statements:
        assert "too many rows" in error(client.delete("/posts/1"), 409)["message"]
    assert loaded == [1]
    assert 0 < len(statements) < 30
