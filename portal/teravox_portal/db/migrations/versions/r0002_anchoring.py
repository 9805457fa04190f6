"""Series of sections, and their anchors."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "series",
        sa.Column("id", sa.Integer, nullable=False),
        sa.Column("dataset_id", sa.Integer, nullable=False),
        sa.Column("atlas_location", sa.Text, nullable=False),
        *(sa.Column(name, sa.JSON, nullable=False) for name in ("target", "cutting", "head")),
        sa.PrimaryKeyConstraint("id", name="pk_series"),
        sa.UniqueConstraint("dataset_id", name="uq_series_dataset_id"),
        sa.ForeignKeyConstraint(
            ["dataset_id"], ["datasets.id"], "fk_series_dataset_id", ondelete="CASCADE"
        ),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "sections",
        *(
            sa.Column(name, sa.Integer, nullable=False)
            for name in ("id", "series_id", "number", "version")
        ),
        sa.Column("slide_id", sa.Integer),
        sa.Column("preview", sa.Text),
        sa.Column("fields", sa.JSON, nullable=False),
        sa.Column("edited", sa.Boolean, nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_sections"),
        sa.ForeignKeyConstraint(
            ["series_id"], ["series.id"], "fk_sections_series_id", ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(
            ["slide_id"], ["slides.id"], "fk_sections_slide_id", ondelete="SET NULL"
        ),
        sqlite_autoincrement=True,
    )
    for column in ("series_id", "slide_id"):
        op.create_index(f"ix_sections_{column}", "sections", [column])
