"""Datasets, slides, volumes, terms, labels and accounts."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def _table(name: str, *parts: Any) -> None:
    key = (
        sa.Column("id", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("id", name=f"pk_{name}"),
    )
    op.create_table(name, *key, *parts, sqlite_autoincrement=True)


def _required(kind: Any, *names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _belongs(table: str, column: str, owner: str, **options: Any) -> sa.ForeignKeyConstraint:
    return sa.ForeignKeyConstraint(
        [column], [f"{owner}.id"], name=f"fk_{table}_{column}", **options
    )


def _unique(table: str, *columns: str) -> sa.UniqueConstraint:
    return sa.UniqueConstraint(*columns, name=f"uq_{table}_{'_'.join(columns)}")


def _index(table: str, *columns: str) -> None:
    op.create_index(f"ix_{table}_{'_'.join(columns)}", table, list(columns))


def upgrade() -> None:
    _holdings()
    _labelling()
    _accounts()


def _holdings() -> None:
    _table(
        "datasets",
        *_required(sa.Text, "name", "species", "stain", "plane", "credit", "description"),
        *_required(sa.Integer, "version"),
        sa.Column("location", sa.Text),
        sa.Column("base_url", sa.Text),
        _unique("datasets", "name"),
    )
    _table(
        "slides",
        *_required(sa.Integer, "dataset_id", "position", "width_px", "height_px", "tile_px"),
        *_required(sa.Text, "name", "location", "thumbnail", "rounding"),
        sa.Column("base_url", sa.Text),
        sa.Column("pixel_size_um", sa.Double),
        sa.Column("cells", sa.JSON),
        _belongs("slides", "dataset_id", "datasets", ondelete="CASCADE"),
        _unique("slides", "dataset_id", "name"),
    )
    _index("slides", "dataset_id", "position")
    _table(
        "volumes",
        *_required(sa.Integer, "dataset_id"),
        *_required(sa.Text, "name", "kind", "path"),
        *_required(sa.Boolean, "in_atlas_space"),
        *_required(sa.JSON, "scene"),
        _belongs("volumes", "dataset_id", "datasets", ondelete="CASCADE"),
        _unique("volumes", "dataset_id", "name"),
    )


def _labelling() -> None:
    _table(
        "terms",
        *_required(sa.Text, "name", "acronym", "folded_name", "folded_acronym"),
        *_required(sa.JSON, "links"),
        *_required(sa.Integer, "version"),
        sa.Column("parent_id", sa.Integer),
        sa.Column("colour", sa.Text),
        _belongs("terms", "parent_id", "terms"),
        _unique("terms", "name", "acronym"),
    )
    for column in ("folded_name", "folded_acronym", "parent_id"):
        _index("terms", column)
    _table(
        "labels",
        *_required(sa.Integer, "slide_id", "term_id", "version"),
        *_required(sa.JSON, "geometry"),
        *_required(sa.Text, "note"),
        _belongs("labels", "slide_id", "slides", ondelete="CASCADE"),
        _belongs("labels", "term_id", "terms"),
    )
    _index("labels", "slide_id")
    _index("labels", "term_id", "slide_id")


def _accounts() -> None:
    _table("users", *_required(sa.Text, "name", "password_hash"), _unique("users", "name"))
    _table(
        "tokens",
        *_required(sa.Integer, "user_id"),
        *_required(sa.Text, "digest", "purpose"),
        sa.Column("expires_s", sa.BigInteger),
        _belongs("tokens", "user_id", "users", ondelete="CASCADE"),
        _unique("tokens", "digest"),
    )
    _index("tokens", "user_id")
