"""Series of sections, and their anchors."""

import sqlalchemy as sa

from teravox_portal.db.migrations.ddl import foreign_key, index, required, table, unique

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    table(
        "series",
        *required(sa.Integer, "dataset_id"),
        *required(sa.Text, "atlas_location"),
        *required(sa.JSON, "target", "cutting", "head"),
        unique("series", "dataset_id"),
        foreign_key("series", "dataset_id", "datasets", ondelete="CASCADE"),
    )
    table(
        "sections",
        *required(sa.Integer, "series_id", "number", "version"),
        sa.Column("slide_id", sa.Integer),
        sa.Column("preview", sa.Text),
        *required(sa.JSON, "fields"),
        *required(sa.Boolean, "edited"),
        foreign_key("sections", "series_id", "series", ondelete="CASCADE"),
        foreign_key("sections", "slide_id", "slides", ondelete="SET NULL"),
    )
    index("sections", "series_id")
    index("sections", "slide_id")
