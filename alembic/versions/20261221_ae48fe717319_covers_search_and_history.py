"""Covers, search and history"""

import sqlalchemy as sa
from alembic import op

from fastapi_maniflex.migrations import ops

revision = "ae48fe717319"
down_revision = "2e04e3568d3d"
branch_labels = None
depends_on = None


def upgrade() -> None:
    op.create_table(
        "books_history",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("record_id", sa.String(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("operation", sa.String(), nullable=False),
        sa.Column("actor_id", sa.String(), nullable=True),
        sa.Column("timestamp", sa.DateTime(timezone=True), nullable=False),
        sa.Column("request_id", sa.String(), nullable=True),
        sa.Column("diff", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("snapshot", sa.JSON(none_as_null=True), nullable=True),
        sa.Column("is_erased", sa.Boolean(), nullable=False),
        sa.Column("owner_id", sa.String(), nullable=True),
        sa.Column("tenant_id", sa.String(), nullable=True),
        sa.Column("key_1", sa.Uuid(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(
        op.f("ix_books_history_record_id"), "books_history", ["record_id", "version"], unique=True
    )
    op.create_index(op.f("ix_books_history_timestamp"), "books_history", ["timestamp"], unique=False)
    with ops.alter_table("books") as batch_op:
        batch_op.add_column(sa.Column("description", sa.String(length=5000), nullable=True))

    ops.fill("books", "description", sa.String(length=5000), "")
    with ops.alter_table("books") as batch_op:
        batch_op.alter_column("description", existing_type=sa.String(length=5000), nullable=False)
        batch_op.add_column(sa.Column("cover", sa.String(), nullable=True))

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


def downgrade() -> None:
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
    with ops.alter_table("books") as batch_op:
        batch_op.drop_column("cover")
        batch_op.drop_column("description")

    op.drop_index(op.f("ix_books_history_timestamp"), table_name="books_history")
    op.drop_index(op.f("ix_books_history_record_id"), table_name="books_history")
    op.drop_table("books_history")
