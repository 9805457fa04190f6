"""The catalogue's tables. A change here needs a migration in `migrations/versions`."""

import unicodedata
from typing import Any, ClassVar

from sqlalchemy import JSON, BigInteger, ForeignKey, Index, MetaData, Text, UniqueConstraint
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship, validates

# SQLite would give a deleted row's id to the next one, and old links would open the wrong thing.
NEVER_REUSE_IDS = {"sqlite_autoincrement": True}


def folded(text: str) -> str:
    """Text without letter case and accents, which SQLite and PostgreSQL then compare alike."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


class Base(DeclarativeBase):
    metadata = MetaData(
        naming_convention={
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "pk": "pk_%(table_name)s",
        }
    )
    type_annotation_map: ClassVar[dict[Any, Any]] = {
        str: Text,
        dict[str, Any]: JSON(none_as_null=True),
        list[dict[str, str]]: JSON,
    }


class Dataset(Base):
    """One specimen or one job: a series of slides, volumes, or both."""

    __tablename__ = "datasets"
    __table_args__ = NEVER_REUSE_IDS

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(unique=True)
    species: Mapped[str] = mapped_column(default="")
    stain: Mapped[str] = mapped_column(default="")
    plane: Mapped[str] = mapped_column(default="")
    credit: Mapped[str] = mapped_column(default="")
    description: Mapped[str] = mapped_column(default="")
    location: Mapped[str | None]
    """The job's `public/` folder as the server reads it. It is never shown."""
    base_url: Mapped[str | None]
    """The same folder as browsers read it. Without one, the portal serves the files."""
    version: Mapped[int] = mapped_column()

    slides: Mapped[list["Slide"]] = relationship(
        back_populates="dataset",
        order_by="Slide.position",
        cascade="all, delete-orphan",
        passive_deletes=True,
    )
    volumes: Mapped[list["Volume"]] = relationship(
        back_populates="dataset",
        order_by="Volume.id",
        cascade="all, delete-orphan",
        passive_deletes=True,
    )

    __mapper_args__ = {"version_id_col": version}


class Slide(Base):
    __tablename__ = "slides"
    __table_args__ = (
        UniqueConstraint("dataset_id", "name"),
        Index(None, "dataset_id", "position"),
        NEVER_REUSE_IDS,
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    dataset_id: Mapped[int] = mapped_column(ForeignKey("datasets.id", ondelete="CASCADE"))
    name: Mapped[str]
    position: Mapped[int]
    """Its place in the series, from 0."""
    location: Mapped[str]
    """The Zoomify folder as the server reads it. It is never shown."""
    base_url: Mapped[str | None]
    """The same folder as browsers read it. Without one, the portal serves the tiles."""
    thumbnail: Mapped[str]
    """A small picture's path within that folder."""
    width_px: Mapped[int]
    height_px: Mapped[int]
    tile_px: Mapped[int] = mapped_column(default=256)
    rounding: Mapped[str] = mapped_column(default="up")
    pixel_size_um: Mapped[float | None]
    cells: Mapped[dict[str, Any] | None]
    """A `teravox.slides.records.CellReport`, where cells were measured."""

    dataset: Mapped[Dataset] = relationship(back_populates="slides")


class Volume(Base):
    """Something of a job that opens in Neuroglancer: a volume or a set of tracts."""

    __tablename__ = "volumes"
    __table_args__ = (UniqueConstraint("dataset_id", "name"), NEVER_REUSE_IDS)

    id: Mapped[int] = mapped_column(primary_key=True)
    dataset_id: Mapped[int] = mapped_column(ForeignKey("datasets.id", ondelete="CASCADE"))
    name: Mapped[str]
    kind: Mapped[str]
    """`volume` or `tracts`."""
    path: Mapped[str]
    """The main precomputed source, relative to the dataset's folder."""
    in_atlas_space: Mapped[bool]
    scene: Mapped[dict[str, Any]]
    """`view` and `layers`, as the job's `teravox.summary` gave them."""

    dataset: Mapped[Dataset] = relationship(back_populates="volumes")


class Term(Base):
    """A name in the hierarchy, which any number of labels may carry."""

    __tablename__ = "terms"
    __table_args__ = (UniqueConstraint("name", "acronym"), NEVER_REUSE_IDS)

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    acronym: Mapped[str] = mapped_column(default="")
    folded_name: Mapped[str] = mapped_column(index=True)
    folded_acronym: Mapped[str] = mapped_column(default="", index=True)
    parent_id: Mapped[int | None] = mapped_column(ForeignKey("terms.id"), index=True)
    colour: Mapped[str | None]
    links: Mapped[list[dict[str, str]]] = mapped_column(default=list)
    version: Mapped[int] = mapped_column()

    parent: Mapped["Term | None"] = relationship(remote_side=[id])

    __mapper_args__ = {"version_id_col": version}

    @validates("name", "acronym")
    def _keep_folded(self, key: str, text: str) -> str:
        setattr(self, f"folded_{key}", folded(text))
        return text


class Label(Base):
    """A term at a point, along a line or around an area of a slide."""

    __tablename__ = "labels"
    __table_args__ = (Index(None, "term_id", "slide_id"), NEVER_REUSE_IDS)

    id: Mapped[int] = mapped_column(primary_key=True)
    slide_id: Mapped[int] = mapped_column(ForeignKey("slides.id", ondelete="CASCADE"), index=True)
    term_id: Mapped[int] = mapped_column(ForeignKey("terms.id"))
    geometry: Mapped[dict[str, Any]]
    """GeoJSON, in pixels of the full-size slide, with y downwards."""
    note: Mapped[str] = mapped_column(default="")
    version: Mapped[int] = mapped_column()

    slide: Mapped[Slide] = relationship()
    term: Mapped[Term] = relationship()

    __mapper_args__ = {"version_id_col": version}


class User(Base):
    __tablename__ = "users"
    __table_args__ = NEVER_REUSE_IDS

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(unique=True)
    password_hash: Mapped[str]


class Token(Base):
    """A browser's session or a script's key. Only its digest is kept."""

    __tablename__ = "tokens"
    __table_args__ = NEVER_REUSE_IDS

    id: Mapped[int] = mapped_column(primary_key=True)
    user_id: Mapped[int] = mapped_column(ForeignKey("users.id", ondelete="CASCADE"), index=True)
    digest: Mapped[str] = mapped_column(unique=True)
    purpose: Mapped[str]
    expires_s: Mapped[int | None] = mapped_column(BigInteger)
    """Unix time."""

    user: Mapped[User] = relationship()
