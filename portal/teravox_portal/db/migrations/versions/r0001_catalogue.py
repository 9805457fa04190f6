"""Datasets, slides, volumes, terms, labels and accounts."""

import sqlalchemy as sa

from teravox_portal.db.migrations.ddl import foreign_key, index, required, table, unique

revision = "0001"
down_revision = None


def upgrade() -> None:
    table(
        "datasets",
        *required(sa.Text, "name", "species", "stain", "plane", "credit", "description"),
        *required(sa.Integer, "version"),
        sa.Column("location", sa.Text),
        sa.Column("base_url", sa.Text),
        unique("datasets", "name"),
    )
    table(
        "slides",
        *required(sa.Integer, "dataset_id", "position", "width_px", "height_px", "tile_px"),
        *required(sa.Text, "name", "location", "thumbnail", "rounding"),
        sa.Column("base_url", sa.Text),
        sa.Column("pixel_size_um", sa.Double),
        sa.Column("cells", sa.JSON),
        foreign_key("slides", "dataset_id", "datasets", ondelete="CASCADE"),
        unique("slides", "dataset_id", "name"),
    )
    index("slides", "dataset_id", "position")
    table(
        "volumes",
        *required(sa.Integer, "dataset_id"),
        *required(sa.Text, "name", "kind", "path"),
        *required(sa.Boolean, "in_atlas_space"),
        *required(sa.JSON, "scene"),
        foreign_key("volumes", "dataset_id", "datasets", ondelete="CASCADE"),
        unique("volumes", "dataset_id", "name"),
    )
    table(
        "terms",
        *required(sa.Text, "name", "acronym", "folded_name", "folded_acronym"),
        *required(sa.JSON, "links"),
        *required(sa.Integer, "version"),
        sa.Column("parent_id", sa.Integer),
        sa.Column("colour", sa.Text),
        foreign_key("terms", "parent_id", "terms"),
        unique("terms", "name", "acronym"),
    )
    for column in ("folded_name", "folded_acronym", "parent_id"):
        index("terms", column)
    table(
        "labels",
        *required(sa.Integer, "slide_id", "term_id", "version"),
        *required(sa.JSON, "geometry"),
        *required(sa.Text, "note"),
        foreign_key("labels", "slide_id", "slides", ondelete="CASCADE"),
        foreign_key("labels", "term_id", "terms"),
    )
    index("labels", "slide_id")
    index("labels", "term_id", "slide_id")
    table("users", *required(sa.Text, "name", "password_hash"), unique("users", "name"))
    table(
        "tokens",
        *required(sa.Integer, "user_id"),
        *required(sa.Text, "digest", "purpose"),
        sa.Column("expires_s", sa.BigInteger),
        foreign_key("tokens", "user_id", "users", ondelete="CASCADE"),
        unique("tokens", "digest"),
    )
    index("tokens", "user_id")
