"""Jobs"""

import sqlalchemy as sa
from alembic import op

revision = "2e04e3568d3d"
down_revision = "587d8a1d188c"
branch_labels = None
depends_on = None


def upgrade() -> None:
    op.create_table(
        "maniflex_jobs",
        sa.Column("id", sa.Uuid(), nullable=False),
        sa.Column("type", sa.String(), nullable=False),
        sa.Column("status", sa.String(length=16), nullable=False),
        sa.Column("body", sa.Text(), nullable=False),
        sa.Column("group_key", sa.String(), nullable=True),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("token", sa.Integer(), nullable=False),
        sa.Column("due_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("result", sa.Text(), nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("actor_id", sa.String(), nullable=True),
        sa.Column("tenant_id", sa.String(), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("completed_at", sa.DateTime(timezone=True), nullable=True),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("ix_maniflex_jobs_actor", "maniflex_jobs", ["actor_id", "created_at"], unique=False)
    op.create_index(
        "ix_maniflex_jobs_completed",
        "maniflex_jobs",
        ["completed_at"],
        unique=False,
        postgresql_where=sa.text("completed_at IS NOT NULL"),
        sqlite_where=sa.text("completed_at IS NOT NULL"),
    )
    op.create_index(
        "ix_maniflex_jobs_due",
        "maniflex_jobs",
        ["due_at"],
        unique=False,
        postgresql_where=sa.text("due_at IS NOT NULL"),
        sqlite_where=sa.text("due_at IS NOT NULL"),
    )
    op.create_index(
        "ix_maniflex_jobs_group",
        "maniflex_jobs",
        ["group_key", "due_at"],
        unique=False,
        postgresql_where=sa.text("due_at IS NOT NULL AND group_key IS NOT NULL"),
        sqlite_where=sa.text("due_at IS NOT NULL AND group_key IS NOT NULL"),
    )
    op.create_index(
        "uq_maniflex_jobs_running",
        "maniflex_jobs",
        ["group_key"],
        unique=True,
        postgresql_where=sa.text("status = 'running'"),
        sqlite_where=sa.text("status = 'running'"),
    )


def downgrade() -> None:
    op.drop_index(
        "uq_maniflex_jobs_running",
        table_name="maniflex_jobs",
        postgresql_where=sa.text("status = 'running'"),
        sqlite_where=sa.text("status = 'running'"),
    )
    op.drop_index(
        "ix_maniflex_jobs_group",
        table_name="maniflex_jobs",
        postgresql_where=sa.text("due_at IS NOT NULL AND group_key IS NOT NULL"),
        sqlite_where=sa.text("due_at IS NOT NULL AND group_key IS NOT NULL"),
    )
    op.drop_index(
        "ix_maniflex_jobs_due",
        table_name="maniflex_jobs",
        postgresql_where=sa.text("due_at IS NOT NULL"),
        sqlite_where=sa.text("due_at IS NOT NULL"),
    )
    op.drop_index(
        "ix_maniflex_jobs_completed",
        table_name="maniflex_jobs",
        postgresql_where=sa.text("completed_at IS NOT NULL"),
        sqlite_where=sa.text("completed_at IS NOT NULL"),
    )
    op.drop_index("ix_maniflex_jobs_actor", table_name="maniflex_jobs")
    op.drop_table("maniflex_jobs")
