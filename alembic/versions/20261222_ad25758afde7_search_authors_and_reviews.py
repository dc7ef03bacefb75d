"""Search authors and reviews"""

from fastapi_maniflex.migrations import ops

revision = "ad25758afde7"
down_revision = "ae48fe717319"
branch_labels = None
depends_on = None


def upgrade() -> None:
    ops.install(
        name="maniflex_search_authors",
        create={
            "postgresql": [
                "CREATE INDEX maniflex_search_authors ON authors USING gin (to_tsvector('english'::regconfig, regexp_replace(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_authors_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_authors USING fts5(text_0, text_1, tokenize='porter unicode61 remove_diacritics 0')",
                "INSERT INTO maniflex_search_authors_keys (key_0) SELECT authors.id FROM authors",
                "INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT maniflex_search_authors_keys.id, substr(authors.bio, 1, 100000), substr(authors.name, 1, 100000) FROM authors JOIN maniflex_search_authors_keys ON maniflex_search_authors_keys.key_0 = +authors.id",
                "CREATE TRIGGER maniflex_search_authors_insert AFTER INSERT ON authors BEGIN DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT id, substr(new.bio, 1, 100000), substr(new.name, 1, 100000) FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_authors_update AFTER UPDATE ON authors WHEN old.id IS NOT new.id OR old.bio IS NOT new.bio OR old.name IS NOT new.name BEGIN DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id; DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT id, substr(new.bio, 1, 100000), substr(new.name, 1, 100000) FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_authors_delete AFTER DELETE ON authors BEGIN DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": ["DROP INDEX IF EXISTS maniflex_search_authors"],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_authors_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_authors_update",
                "DROP TRIGGER IF EXISTS maniflex_search_authors_delete",
                "DROP TABLE IF EXISTS maniflex_search_authors",
                "DROP TABLE IF EXISTS maniflex_search_authors_keys",
            ],
        },
        owns=[
            "maniflex_search_authors",
            "maniflex_search_authors_insert",
            "maniflex_search_authors_update",
            "maniflex_search_authors_delete",
            "maniflex_search_authors_keys",
            "maniflex_search_authors_config",
            "maniflex_search_authors_content",
            "maniflex_search_authors_data",
            "maniflex_search_authors_docsize",
            "maniflex_search_authors_idx",
        ],
        reads=[],
    )
    ops.install(
        name="maniflex_search_reviews",
        create={
            "postgresql": [
                "CREATE INDEX maniflex_search_reviews ON reviews USING gin (to_tsvector('english'::regconfig, regexp_replace(left(coalesce(CAST(body AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_reviews_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_reviews USING fts5(text_0, tokenize='porter unicode61 remove_diacritics 0')",
                "INSERT INTO maniflex_search_reviews_keys (key_0) SELECT reviews.id FROM reviews",
                "INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT maniflex_search_reviews_keys.id, substr(reviews.body, 1, 100000) FROM reviews JOIN maniflex_search_reviews_keys ON maniflex_search_reviews_keys.key_0 = +reviews.id",
                "CREATE TRIGGER maniflex_search_reviews_insert AFTER INSERT ON reviews BEGIN DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT id, substr(new.body, 1, 100000) FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_reviews_update AFTER UPDATE ON reviews WHEN old.id IS NOT new.id OR old.body IS NOT new.body BEGIN DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id; DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT id, substr(new.body, 1, 100000) FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_reviews_delete AFTER DELETE ON reviews BEGIN DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": ["DROP INDEX IF EXISTS maniflex_search_reviews"],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_update",
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_delete",
                "DROP TABLE IF EXISTS maniflex_search_reviews",
                "DROP TABLE IF EXISTS maniflex_search_reviews_keys",
            ],
        },
        owns=[
            "maniflex_search_reviews",
            "maniflex_search_reviews_insert",
            "maniflex_search_reviews_update",
            "maniflex_search_reviews_delete",
            "maniflex_search_reviews_keys",
            "maniflex_search_reviews_config",
            "maniflex_search_reviews_content",
            "maniflex_search_reviews_data",
            "maniflex_search_reviews_docsize",
            "maniflex_search_reviews_idx",
        ],
        reads=[],
    )


def downgrade() -> None:
    ops.uninstall(
        name="maniflex_search_reviews",
        create={
            "postgresql": [
                "CREATE INDEX maniflex_search_reviews ON reviews USING gin (to_tsvector('english'::regconfig, regexp_replace(left(coalesce(CAST(body AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_reviews_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_reviews USING fts5(text_0, tokenize='porter unicode61 remove_diacritics 0')",
                "INSERT INTO maniflex_search_reviews_keys (key_0) SELECT reviews.id FROM reviews",
                "INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT maniflex_search_reviews_keys.id, substr(reviews.body, 1, 100000) FROM reviews JOIN maniflex_search_reviews_keys ON maniflex_search_reviews_keys.key_0 = +reviews.id",
                "CREATE TRIGGER maniflex_search_reviews_insert AFTER INSERT ON reviews BEGIN DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT id, substr(new.body, 1, 100000) FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_reviews_update AFTER UPDATE ON reviews WHEN old.id IS NOT new.id OR old.body IS NOT new.body BEGIN DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id; DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT id, substr(new.body, 1, 100000) FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_reviews_delete AFTER DELETE ON reviews BEGIN DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": ["DROP INDEX IF EXISTS maniflex_search_reviews"],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_update",
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_delete",
                "DROP TABLE IF EXISTS maniflex_search_reviews",
                "DROP TABLE IF EXISTS maniflex_search_reviews_keys",
            ],
        },
        owns=[
            "maniflex_search_reviews",
            "maniflex_search_reviews_insert",
            "maniflex_search_reviews_update",
            "maniflex_search_reviews_delete",
            "maniflex_search_reviews_keys",
            "maniflex_search_reviews_config",
            "maniflex_search_reviews_content",
            "maniflex_search_reviews_data",
            "maniflex_search_reviews_docsize",
            "maniflex_search_reviews_idx",
        ],
        reads=[],
    )
    ops.uninstall(
        name="maniflex_search_authors",
        create={
            "postgresql": [
                "CREATE INDEX maniflex_search_authors ON authors USING gin (to_tsvector('english'::regconfig, regexp_replace(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_authors_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_authors USING fts5(text_0, text_1, tokenize='porter unicode61 remove_diacritics 0')",
                "INSERT INTO maniflex_search_authors_keys (key_0) SELECT authors.id FROM authors",
                "INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT maniflex_search_authors_keys.id, substr(authors.bio, 1, 100000), substr(authors.name, 1, 100000) FROM authors JOIN maniflex_search_authors_keys ON maniflex_search_authors_keys.key_0 = +authors.id",
                "CREATE TRIGGER maniflex_search_authors_insert AFTER INSERT ON authors BEGIN DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT id, substr(new.bio, 1, 100000), substr(new.name, 1, 100000) FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_authors_update AFTER UPDATE ON authors WHEN old.id IS NOT new.id OR old.bio IS NOT new.bio OR old.name IS NOT new.name BEGIN DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id; DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT id, substr(new.bio, 1, 100000), substr(new.name, 1, 100000) FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_authors_delete AFTER DELETE ON authors BEGIN DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": ["DROP INDEX IF EXISTS maniflex_search_authors"],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_authors_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_authors_update",
                "DROP TRIGGER IF EXISTS maniflex_search_authors_delete",
                "DROP TABLE IF EXISTS maniflex_search_authors",
                "DROP TABLE IF EXISTS maniflex_search_authors_keys",
            ],
        },
        owns=[
            "maniflex_search_authors",
            "maniflex_search_authors_insert",
            "maniflex_search_authors_update",
            "maniflex_search_authors_delete",
            "maniflex_search_authors_keys",
            "maniflex_search_authors_config",
            "maniflex_search_authors_content",
            "maniflex_search_authors_data",
            "maniflex_search_authors_docsize",
            "maniflex_search_authors_idx",
        ],
        reads=[],
    )
