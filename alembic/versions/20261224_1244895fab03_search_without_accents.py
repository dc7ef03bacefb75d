"""Search without accents"""

from fastapi_maniflex.migrations import ops

revision = "1244895fab03"
down_revision = "ad25758afde7"
branch_labels = None
depends_on = None


def upgrade() -> None:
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
    ops.uninstall(
        name="maniflex_search_books",
        create={
            "postgresql": [
                "CREATE INDEX maniflex_search_books ON books USING gin (to_tsvector('english'::regconfig, regexp_replace(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_books_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_books USING fts5(text_0, text_1, tokenize='porter unicode61 remove_diacritics 0')",
                "INSERT INTO maniflex_search_books_keys (key_0) SELECT books.id FROM books",
                "INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT maniflex_search_books_keys.id, substr(books.description, 1, 100000), substr(books.title, 1, 100000) FROM books JOIN maniflex_search_books_keys ON maniflex_search_books_keys.key_0 = +books.id",
                "CREATE TRIGGER maniflex_search_books_insert AFTER INSERT ON books BEGIN DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT id, substr(new.description, 1, 100000), substr(new.title, 1, 100000) FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_books_update AFTER UPDATE ON books WHEN old.id IS NOT new.id OR old.description IS NOT new.description OR old.title IS NOT new.title BEGIN DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id; DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT id, substr(new.description, 1, 100000), substr(new.title, 1, 100000) FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_books_delete AFTER DELETE ON books BEGIN DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": ["DROP INDEX IF EXISTS maniflex_search_books"],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_books_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_books_update",
                "DROP TRIGGER IF EXISTS maniflex_search_books_delete",
                "DROP TABLE IF EXISTS maniflex_search_books",
                "DROP TABLE IF EXISTS maniflex_search_books_keys",
            ],
        },
        owns=[
            "maniflex_search_books",
            "maniflex_search_books_insert",
            "maniflex_search_books_update",
            "maniflex_search_books_delete",
            "maniflex_search_books_keys",
            "maniflex_search_books_config",
            "maniflex_search_books_content",
            "maniflex_search_books_data",
            "maniflex_search_books_docsize",
            "maniflex_search_books_idx",
        ],
        reads=[],
    )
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
    ops.install(
        name="maniflex_search_authors",
        create={
            "postgresql": [
                "DO $maniflex$ BEGIN IF getdatabaseencoding() = 'UTF8' THEN CREATE INDEX maniflex_search_authors ON authors USING gin ((to_tsvector('english'::regconfig, regexp_replace(CASE WHEN (octet_length(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000)) = length(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000))) THEN left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); CREATE INDEX maniflex_search_authors_prefix ON authors USING gin ((to_tsvector('simple'::regconfig, regexp_replace(CASE WHEN (octet_length(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000)) = length(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000))) THEN left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); ELSE CREATE INDEX maniflex_search_authors ON authors USING gin ((to_tsvector('english'::regconfig, regexp_replace(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))); END IF; END $maniflex$"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_authors_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_authors USING fts5(text_0, text_1, tokenize='porter unicode61 remove_diacritics 2')",
                "CREATE VIRTUAL TABLE maniflex_search_authors_prefix USING fts5(text_0, text_1, content=maniflex_search_authors, tokenize='unicode61 remove_diacritics 2')",
                "INSERT INTO maniflex_search_authors_keys (key_0) SELECT authors.id FROM authors",
                "INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT maniflex_search_authors_keys.id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(authors.bio, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(authors.name, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM authors JOIN maniflex_search_authors_keys ON maniflex_search_authors_keys.key_0 = +authors.id",
                "INSERT INTO maniflex_search_authors_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_authors",
                "CREATE TRIGGER maniflex_search_authors_insert AFTER INSERT ON authors BEGIN INSERT INTO maniflex_search_authors_prefix (maniflex_search_authors_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.bio, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.name, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_authors_update AFTER UPDATE ON authors WHEN old.id IS NOT new.id OR old.bio IS NOT new.bio OR old.name IS NOT new.name BEGIN INSERT INTO maniflex_search_authors_prefix (maniflex_search_authors_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id; INSERT INTO maniflex_search_authors_prefix (maniflex_search_authors_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.bio, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.name, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_authors_delete AFTER DELETE ON authors BEGIN INSERT INTO maniflex_search_authors_prefix (maniflex_search_authors_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": [
                "DROP INDEX IF EXISTS maniflex_search_authors",
                "DROP INDEX IF EXISTS maniflex_search_authors_prefix",
            ],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_authors_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_authors_update",
                "DROP TRIGGER IF EXISTS maniflex_search_authors_delete",
                "DROP TABLE IF EXISTS maniflex_search_authors_prefix",
                "DROP TABLE IF EXISTS maniflex_search_authors",
                "DROP TABLE IF EXISTS maniflex_search_authors_keys",
            ],
        },
        owns=[
            "maniflex_search_authors",
            "maniflex_search_authors_config",
            "maniflex_search_authors_content",
            "maniflex_search_authors_data",
            "maniflex_search_authors_delete",
            "maniflex_search_authors_docsize",
            "maniflex_search_authors_idx",
            "maniflex_search_authors_insert",
            "maniflex_search_authors_keys",
            "maniflex_search_authors_prefix",
            "maniflex_search_authors_prefix_config",
            "maniflex_search_authors_prefix_data",
            "maniflex_search_authors_prefix_docsize",
            "maniflex_search_authors_prefix_idx",
            "maniflex_search_authors_update",
        ],
        reads=[],
    )
    ops.install(
        name="maniflex_search_books",
        create={
            "postgresql": [
                "DO $maniflex$ BEGIN IF getdatabaseencoding() = 'UTF8' THEN CREATE INDEX maniflex_search_books ON books USING gin ((to_tsvector('english'::regconfig, regexp_replace(CASE WHEN (octet_length(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000)) = length(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000))) THEN left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); CREATE INDEX maniflex_search_books_prefix ON books USING gin ((to_tsvector('simple'::regconfig, regexp_replace(CASE WHEN (octet_length(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000)) = length(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000))) THEN left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); ELSE CREATE INDEX maniflex_search_books ON books USING gin ((to_tsvector('english'::regconfig, regexp_replace(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))); END IF; END $maniflex$"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_books_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_books USING fts5(text_0, text_1, tokenize='porter unicode61 remove_diacritics 2')",
                "CREATE VIRTUAL TABLE maniflex_search_books_prefix USING fts5(text_0, text_1, content=maniflex_search_books, tokenize='unicode61 remove_diacritics 2')",
                "INSERT INTO maniflex_search_books_keys (key_0) SELECT books.id FROM books",
                "INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT maniflex_search_books_keys.id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(books.description, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(books.title, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM books JOIN maniflex_search_books_keys ON maniflex_search_books_keys.key_0 = +books.id",
                "INSERT INTO maniflex_search_books_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_books",
                "CREATE TRIGGER maniflex_search_books_insert AFTER INSERT ON books BEGIN INSERT INTO maniflex_search_books_prefix (maniflex_search_books_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.description, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.title, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_books_update AFTER UPDATE ON books WHEN old.id IS NOT new.id OR old.description IS NOT new.description OR old.title IS NOT new.title BEGIN INSERT INTO maniflex_search_books_prefix (maniflex_search_books_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id; INSERT INTO maniflex_search_books_prefix (maniflex_search_books_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.description, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.title, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_books_delete AFTER DELETE ON books BEGIN INSERT INTO maniflex_search_books_prefix (maniflex_search_books_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": [
                "DROP INDEX IF EXISTS maniflex_search_books",
                "DROP INDEX IF EXISTS maniflex_search_books_prefix",
            ],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_books_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_books_update",
                "DROP TRIGGER IF EXISTS maniflex_search_books_delete",
                "DROP TABLE IF EXISTS maniflex_search_books_prefix",
                "DROP TABLE IF EXISTS maniflex_search_books",
                "DROP TABLE IF EXISTS maniflex_search_books_keys",
            ],
        },
        owns=[
            "maniflex_search_books",
            "maniflex_search_books_config",
            "maniflex_search_books_content",
            "maniflex_search_books_data",
            "maniflex_search_books_delete",
            "maniflex_search_books_docsize",
            "maniflex_search_books_idx",
            "maniflex_search_books_insert",
            "maniflex_search_books_keys",
            "maniflex_search_books_prefix",
            "maniflex_search_books_prefix_config",
            "maniflex_search_books_prefix_data",
            "maniflex_search_books_prefix_docsize",
            "maniflex_search_books_prefix_idx",
            "maniflex_search_books_update",
        ],
        reads=[],
    )
    ops.install(
        name="maniflex_search_reviews",
        create={
            "postgresql": [
                "DO $maniflex$ BEGIN IF getdatabaseencoding() = 'UTF8' THEN CREATE INDEX maniflex_search_reviews ON reviews USING gin ((to_tsvector('english'::regconfig, regexp_replace(CASE WHEN (octet_length(left(coalesce(CAST(body AS TEXT), ''), 100000)) = length(left(coalesce(CAST(body AS TEXT), ''), 100000))) THEN left(coalesce(CAST(body AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left(coalesce(CAST(body AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); CREATE INDEX maniflex_search_reviews_prefix ON reviews USING gin ((to_tsvector('simple'::regconfig, regexp_replace(CASE WHEN (octet_length(left(coalesce(CAST(body AS TEXT), ''), 100000)) = length(left(coalesce(CAST(body AS TEXT), ''), 100000))) THEN left(coalesce(CAST(body AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left(coalesce(CAST(body AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); ELSE CREATE INDEX maniflex_search_reviews ON reviews USING gin ((to_tsvector('english'::regconfig, regexp_replace(left(coalesce(CAST(body AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))); END IF; END $maniflex$"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_reviews_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_reviews USING fts5(text_0, tokenize='porter unicode61 remove_diacritics 2')",
                "CREATE VIRTUAL TABLE maniflex_search_reviews_prefix USING fts5(text_0, content=maniflex_search_reviews, tokenize='unicode61 remove_diacritics 2')",
                "INSERT INTO maniflex_search_reviews_keys (key_0) SELECT reviews.id FROM reviews",
                "INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT maniflex_search_reviews_keys.id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(reviews.body, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM reviews JOIN maniflex_search_reviews_keys ON maniflex_search_reviews_keys.key_0 = +reviews.id",
                "INSERT INTO maniflex_search_reviews_prefix (rowid, text_0) SELECT rowid, text_0 FROM maniflex_search_reviews",
                "CREATE TRIGGER maniflex_search_reviews_insert AFTER INSERT ON reviews BEGIN INSERT INTO maniflex_search_reviews_prefix (maniflex_search_reviews_prefix, rowid, text_0) SELECT 'delete', rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.body, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_prefix (rowid, text_0) SELECT rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_reviews_update AFTER UPDATE ON reviews WHEN old.id IS NOT new.id OR old.body IS NOT new.body BEGIN INSERT INTO maniflex_search_reviews_prefix (maniflex_search_reviews_prefix, rowid, text_0) SELECT 'delete', rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id; INSERT INTO maniflex_search_reviews_prefix (maniflex_search_reviews_prefix, rowid, text_0) SELECT 'delete', rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.body, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_prefix (rowid, text_0) SELECT rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_reviews_delete AFTER DELETE ON reviews BEGIN INSERT INTO maniflex_search_reviews_prefix (maniflex_search_reviews_prefix, rowid, text_0) SELECT 'delete', rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": [
                "DROP INDEX IF EXISTS maniflex_search_reviews",
                "DROP INDEX IF EXISTS maniflex_search_reviews_prefix",
            ],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_update",
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_delete",
                "DROP TABLE IF EXISTS maniflex_search_reviews_prefix",
                "DROP TABLE IF EXISTS maniflex_search_reviews",
                "DROP TABLE IF EXISTS maniflex_search_reviews_keys",
            ],
        },
        owns=[
            "maniflex_search_reviews",
            "maniflex_search_reviews_config",
            "maniflex_search_reviews_content",
            "maniflex_search_reviews_data",
            "maniflex_search_reviews_delete",
            "maniflex_search_reviews_docsize",
            "maniflex_search_reviews_idx",
            "maniflex_search_reviews_insert",
            "maniflex_search_reviews_keys",
            "maniflex_search_reviews_prefix",
            "maniflex_search_reviews_prefix_config",
            "maniflex_search_reviews_prefix_data",
            "maniflex_search_reviews_prefix_docsize",
            "maniflex_search_reviews_prefix_idx",
            "maniflex_search_reviews_update",
        ],
        reads=[],
    )


def downgrade() -> None:
    ops.uninstall(
        name="maniflex_search_reviews",
        create={
            "postgresql": [
                "DO $maniflex$ BEGIN IF getdatabaseencoding() = 'UTF8' THEN CREATE INDEX maniflex_search_reviews ON reviews USING gin ((to_tsvector('english'::regconfig, regexp_replace(CASE WHEN (octet_length(left(coalesce(CAST(body AS TEXT), ''), 100000)) = length(left(coalesce(CAST(body AS TEXT), ''), 100000))) THEN left(coalesce(CAST(body AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left(coalesce(CAST(body AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); CREATE INDEX maniflex_search_reviews_prefix ON reviews USING gin ((to_tsvector('simple'::regconfig, regexp_replace(CASE WHEN (octet_length(left(coalesce(CAST(body AS TEXT), ''), 100000)) = length(left(coalesce(CAST(body AS TEXT), ''), 100000))) THEN left(coalesce(CAST(body AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left(coalesce(CAST(body AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); ELSE CREATE INDEX maniflex_search_reviews ON reviews USING gin ((to_tsvector('english'::regconfig, regexp_replace(left(coalesce(CAST(body AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))); END IF; END $maniflex$"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_reviews_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_reviews USING fts5(text_0, tokenize='porter unicode61 remove_diacritics 2')",
                "CREATE VIRTUAL TABLE maniflex_search_reviews_prefix USING fts5(text_0, content=maniflex_search_reviews, tokenize='unicode61 remove_diacritics 2')",
                "INSERT INTO maniflex_search_reviews_keys (key_0) SELECT reviews.id FROM reviews",
                "INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT maniflex_search_reviews_keys.id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(reviews.body, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM reviews JOIN maniflex_search_reviews_keys ON maniflex_search_reviews_keys.key_0 = +reviews.id",
                "INSERT INTO maniflex_search_reviews_prefix (rowid, text_0) SELECT rowid, text_0 FROM maniflex_search_reviews",
                "CREATE TRIGGER maniflex_search_reviews_insert AFTER INSERT ON reviews BEGIN INSERT INTO maniflex_search_reviews_prefix (maniflex_search_reviews_prefix, rowid, text_0) SELECT 'delete', rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.body, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_prefix (rowid, text_0) SELECT rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_reviews_update AFTER UPDATE ON reviews WHEN old.id IS NOT new.id OR old.body IS NOT new.body BEGIN INSERT INTO maniflex_search_reviews_prefix (maniflex_search_reviews_prefix, rowid, text_0) SELECT 'delete', rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id; INSERT INTO maniflex_search_reviews_prefix (maniflex_search_reviews_prefix, rowid, text_0) SELECT 'delete', rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_reviews (rowid, text_0) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.body, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id; INSERT INTO maniflex_search_reviews_prefix (rowid, text_0) SELECT rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_reviews_delete AFTER DELETE ON reviews BEGIN INSERT INTO maniflex_search_reviews_prefix (maniflex_search_reviews_prefix, rowid, text_0) SELECT 'delete', rowid, text_0 FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews WHERE rowid = (SELECT id FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id); DELETE FROM maniflex_search_reviews_keys WHERE maniflex_search_reviews_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": [
                "DROP INDEX IF EXISTS maniflex_search_reviews",
                "DROP INDEX IF EXISTS maniflex_search_reviews_prefix",
            ],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_update",
                "DROP TRIGGER IF EXISTS maniflex_search_reviews_delete",
                "DROP TABLE IF EXISTS maniflex_search_reviews_prefix",
                "DROP TABLE IF EXISTS maniflex_search_reviews",
                "DROP TABLE IF EXISTS maniflex_search_reviews_keys",
            ],
        },
        owns=[
            "maniflex_search_reviews",
            "maniflex_search_reviews_config",
            "maniflex_search_reviews_content",
            "maniflex_search_reviews_data",
            "maniflex_search_reviews_delete",
            "maniflex_search_reviews_docsize",
            "maniflex_search_reviews_idx",
            "maniflex_search_reviews_insert",
            "maniflex_search_reviews_keys",
            "maniflex_search_reviews_prefix",
            "maniflex_search_reviews_prefix_config",
            "maniflex_search_reviews_prefix_data",
            "maniflex_search_reviews_prefix_docsize",
            "maniflex_search_reviews_prefix_idx",
            "maniflex_search_reviews_update",
        ],
        reads=[],
    )
    ops.uninstall(
        name="maniflex_search_books",
        create={
            "postgresql": [
                "DO $maniflex$ BEGIN IF getdatabaseencoding() = 'UTF8' THEN CREATE INDEX maniflex_search_books ON books USING gin ((to_tsvector('english'::regconfig, regexp_replace(CASE WHEN (octet_length(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000)) = length(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000))) THEN left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); CREATE INDEX maniflex_search_books_prefix ON books USING gin ((to_tsvector('simple'::regconfig, regexp_replace(CASE WHEN (octet_length(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000)) = length(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000))) THEN left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); ELSE CREATE INDEX maniflex_search_books ON books USING gin ((to_tsvector('english'::regconfig, regexp_replace(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))); END IF; END $maniflex$"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_books_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_books USING fts5(text_0, text_1, tokenize='porter unicode61 remove_diacritics 2')",
                "CREATE VIRTUAL TABLE maniflex_search_books_prefix USING fts5(text_0, text_1, content=maniflex_search_books, tokenize='unicode61 remove_diacritics 2')",
                "INSERT INTO maniflex_search_books_keys (key_0) SELECT books.id FROM books",
                "INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT maniflex_search_books_keys.id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(books.description, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(books.title, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM books JOIN maniflex_search_books_keys ON maniflex_search_books_keys.key_0 = +books.id",
                "INSERT INTO maniflex_search_books_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_books",
                "CREATE TRIGGER maniflex_search_books_insert AFTER INSERT ON books BEGIN INSERT INTO maniflex_search_books_prefix (maniflex_search_books_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.description, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.title, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_books_update AFTER UPDATE ON books WHEN old.id IS NOT new.id OR old.description IS NOT new.description OR old.title IS NOT new.title BEGIN INSERT INTO maniflex_search_books_prefix (maniflex_search_books_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id; INSERT INTO maniflex_search_books_prefix (maniflex_search_books_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.description, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.title, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_books_delete AFTER DELETE ON books BEGIN INSERT INTO maniflex_search_books_prefix (maniflex_search_books_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": [
                "DROP INDEX IF EXISTS maniflex_search_books",
                "DROP INDEX IF EXISTS maniflex_search_books_prefix",
            ],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_books_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_books_update",
                "DROP TRIGGER IF EXISTS maniflex_search_books_delete",
                "DROP TABLE IF EXISTS maniflex_search_books_prefix",
                "DROP TABLE IF EXISTS maniflex_search_books",
                "DROP TABLE IF EXISTS maniflex_search_books_keys",
            ],
        },
        owns=[
            "maniflex_search_books",
            "maniflex_search_books_config",
            "maniflex_search_books_content",
            "maniflex_search_books_data",
            "maniflex_search_books_delete",
            "maniflex_search_books_docsize",
            "maniflex_search_books_idx",
            "maniflex_search_books_insert",
            "maniflex_search_books_keys",
            "maniflex_search_books_prefix",
            "maniflex_search_books_prefix_config",
            "maniflex_search_books_prefix_data",
            "maniflex_search_books_prefix_docsize",
            "maniflex_search_books_prefix_idx",
            "maniflex_search_books_update",
        ],
        reads=[],
    )
    ops.uninstall(
        name="maniflex_search_authors",
        create={
            "postgresql": [
                "DO $maniflex$ BEGIN IF getdatabaseencoding() = 'UTF8' THEN CREATE INDEX maniflex_search_authors ON authors USING gin ((to_tsvector('english'::regconfig, regexp_replace(CASE WHEN (octet_length(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000)) = length(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000))) THEN left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); CREATE INDEX maniflex_search_authors_prefix ON authors USING gin ((to_tsvector('simple'::regconfig, regexp_replace(CASE WHEN (octet_length(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000)) = length(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000))) THEN left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000) ELSE regexp_replace(left(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(normalize(regexp_replace(normalize(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000), NFKD), '[\\u0300-\\u036f]', '', 'g'), NFC), chr(223), 'ss'), chr(230), 'ae'), chr(198), 'AE'), chr(339), 'oe'), chr(338), 'OE'), chr(248), 'o'), chr(216), 'O'), chr(322), 'l'), chr(321), 'L'), chr(273), 'd'), chr(272), 'D'), chr(305), 'i'), 100000), '[\\U00000e00-\\U00000eff\\U00001000-\\U0000109f\\U00001780-\\U000017ff\\U00003040-\\U000030ff\\U00003400-\\U00009fff\\U0000ac00-\\U0000d7a3\\U00020000-\\U000323af]', ' \\& ', 'g') END, '[!-/:-@[-`{-~]', ' ', 'g')))); ELSE CREATE INDEX maniflex_search_authors ON authors USING gin ((to_tsvector('english'::regconfig, regexp_replace(left((coalesce(CAST(bio AS TEXT), '') || ' ') || coalesce(CAST(name AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))); END IF; END $maniflex$"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_authors_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_authors USING fts5(text_0, text_1, tokenize='porter unicode61 remove_diacritics 2')",
                "CREATE VIRTUAL TABLE maniflex_search_authors_prefix USING fts5(text_0, text_1, content=maniflex_search_authors, tokenize='unicode61 remove_diacritics 2')",
                "INSERT INTO maniflex_search_authors_keys (key_0) SELECT authors.id FROM authors",
                "INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT maniflex_search_authors_keys.id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(authors.bio, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(authors.name, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM authors JOIN maniflex_search_authors_keys ON maniflex_search_authors_keys.key_0 = +authors.id",
                "INSERT INTO maniflex_search_authors_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_authors",
                "CREATE TRIGGER maniflex_search_authors_insert AFTER INSERT ON authors BEGIN INSERT INTO maniflex_search_authors_prefix (maniflex_search_authors_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.bio, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.name, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_authors_update AFTER UPDATE ON authors WHEN old.id IS NOT new.id OR old.bio IS NOT new.bio OR old.name IS NOT new.name BEGIN INSERT INTO maniflex_search_authors_prefix (maniflex_search_authors_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id; INSERT INTO maniflex_search_authors_prefix (maniflex_search_authors_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_authors (rowid, text_0, text_1) SELECT id, replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.bio, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i'), replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace(replace((WITH RECURSIVE pieces (start, piece) AS (SELECT 0, substr(new.name, 1, 100000) UNION ALL SELECT start + half * (length(piece) / 2), CASE half WHEN 0 THEN substr(piece, 1, length(piece) / 2) ELSE substr(piece, length(piece) / 2 + 1) END FROM pieces, (SELECT 0 AS half UNION ALL SELECT 1) WHERE length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') SELECT group_concat(CASE WHEN piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*' THEN ' ' || piece || ' ' ELSE piece END, '') FROM (SELECT piece FROM pieces WHERE NOT (length(piece) > 1 AND piece GLOB '*[' || char(3584, 45, 3839, 4096, 45, 4255, 6016, 45, 6143, 12352, 45, 12543, 13312, 45, 40959, 44032, 45, 55203, 131072, 45, 205743) || ']*') ORDER BY start)), char(223), 'ss'), char(230), 'ae'), char(198), 'AE'), char(339), 'oe'), char(338), 'OE'), char(248), 'o'), char(216), 'O'), char(322), 'l'), char(321), 'L'), char(273), 'd'), char(272), 'D'), char(305), 'i') FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id; INSERT INTO maniflex_search_authors_prefix (rowid, text_0, text_1) SELECT rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +new.id); END",
                "CREATE TRIGGER maniflex_search_authors_delete AFTER DELETE ON authors BEGIN INSERT INTO maniflex_search_authors_prefix (maniflex_search_authors_prefix, rowid, text_0, text_1) SELECT 'delete', rowid, text_0, text_1 FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors WHERE rowid = (SELECT id FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id); DELETE FROM maniflex_search_authors_keys WHERE maniflex_search_authors_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": [
                "DROP INDEX IF EXISTS maniflex_search_authors",
                "DROP INDEX IF EXISTS maniflex_search_authors_prefix",
            ],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_authors_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_authors_update",
                "DROP TRIGGER IF EXISTS maniflex_search_authors_delete",
                "DROP TABLE IF EXISTS maniflex_search_authors_prefix",
                "DROP TABLE IF EXISTS maniflex_search_authors",
                "DROP TABLE IF EXISTS maniflex_search_authors_keys",
            ],
        },
        owns=[
            "maniflex_search_authors",
            "maniflex_search_authors_config",
            "maniflex_search_authors_content",
            "maniflex_search_authors_data",
            "maniflex_search_authors_delete",
            "maniflex_search_authors_docsize",
            "maniflex_search_authors_idx",
            "maniflex_search_authors_insert",
            "maniflex_search_authors_keys",
            "maniflex_search_authors_prefix",
            "maniflex_search_authors_prefix_config",
            "maniflex_search_authors_prefix_data",
            "maniflex_search_authors_prefix_docsize",
            "maniflex_search_authors_prefix_idx",
            "maniflex_search_authors_update",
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
    ops.install(
        name="maniflex_search_books",
        create={
            "postgresql": [
                "CREATE INDEX maniflex_search_books ON books USING gin (to_tsvector('english'::regconfig, regexp_replace(left((coalesce(CAST(description AS TEXT), '') || ' ') || coalesce(CAST(title AS TEXT), ''), 100000), '[!-/:-@[-`{-~]', ' ', 'g')))"
            ],
            "sqlite": [
                "CREATE TABLE maniflex_search_books_keys (id INTEGER PRIMARY KEY, key_0 CHAR(32), UNIQUE (key_0))",
                "CREATE VIRTUAL TABLE maniflex_search_books USING fts5(text_0, text_1, tokenize='porter unicode61 remove_diacritics 0')",
                "INSERT INTO maniflex_search_books_keys (key_0) SELECT books.id FROM books",
                "INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT maniflex_search_books_keys.id, substr(books.description, 1, 100000), substr(books.title, 1, 100000) FROM books JOIN maniflex_search_books_keys ON maniflex_search_books_keys.key_0 = +books.id",
                "CREATE TRIGGER maniflex_search_books_insert AFTER INSERT ON books BEGIN DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT id, substr(new.description, 1, 100000), substr(new.title, 1, 100000) FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_books_update AFTER UPDATE ON books WHEN old.id IS NOT new.id OR old.description IS NOT new.description OR old.title IS NOT new.title BEGIN DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id; DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; INSERT INTO maniflex_search_books_keys (key_0) VALUES (new.id); INSERT INTO maniflex_search_books (rowid, text_0, text_1) SELECT id, substr(new.description, 1, 100000), substr(new.title, 1, 100000) FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +new.id; END",
                "CREATE TRIGGER maniflex_search_books_delete AFTER DELETE ON books BEGIN DELETE FROM maniflex_search_books WHERE rowid = (SELECT id FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id); DELETE FROM maniflex_search_books_keys WHERE maniflex_search_books_keys.key_0 = +old.id; END",
            ],
        },
        drop={
            "postgresql": ["DROP INDEX IF EXISTS maniflex_search_books"],
            "sqlite": [
                "DROP TRIGGER IF EXISTS maniflex_search_books_insert",
                "DROP TRIGGER IF EXISTS maniflex_search_books_update",
                "DROP TRIGGER IF EXISTS maniflex_search_books_delete",
                "DROP TABLE IF EXISTS maniflex_search_books",
                "DROP TABLE IF EXISTS maniflex_search_books_keys",
            ],
        },
        owns=[
            "maniflex_search_books",
            "maniflex_search_books_insert",
            "maniflex_search_books_update",
            "maniflex_search_books_delete",
            "maniflex_search_books_keys",
            "maniflex_search_books_config",
            "maniflex_search_books_content",
            "maniflex_search_books_data",
            "maniflex_search_books_docsize",
            "maniflex_search_books_idx",
        ],
        reads=[],
    )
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
