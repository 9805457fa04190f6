"""The catalogue's tables. A change here needs a migration in `db/migrations/versions`."""

import unicodedata
from typing import Any, ClassVar

from sqlalchemy import JSON, BigInteger, ForeignKey, Index, MetaData, Text, UniqueConstraint
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship, validates

# SQLite would give a deleted row's id to the next one, and old links would open the wrong thing.
NEVER_REUSE_IDS = {"sqlite_autoincrement": True}


def search_key(text: str) -> str:
    """Strip letter case and accents, so that SQLite and PostgreSQL compare text alike."""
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
    __table_args__: Any = NEVER_REUSE_IDS

    id: Mapped[int] = mapped_column(primary_key=True)


class VersionedRow(Base):
    """A row under optimistic locking: an UPDATE of an outdated copy fails."""

    __abstract__ = True

    version: Mapped[int] = mapped_column()

    __mapper_args__ = {"version_id_col": version}


def owned_by(key: str, **options: Any) -> Mapped[Any]:
    """Declare a foreign key whose row is deleted with the row that it names."""
    return mapped_column(ForeignKey(key, ondelete="CASCADE"), **options)


def children(parent: str, order_by: str) -> Mapped[Any]:
    """Declare the other side of `owned_by`."""
    return relationship(
        back_populates=parent, order_by=order_by, cascade="all, delete-orphan", passive_deletes=True
    )


class Dataset(VersionedRow):
    """One specimen or one job: a series of slides, volumes, or both."""

    __tablename__ = "datasets"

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

    slides: Mapped[list["Slide"]] = children("dataset", order_by="Slide.position")
    volumes: Mapped[list["Volume"]] = children("dataset", order_by="Volume.id")


class Slide(Base):
    __tablename__ = "slides"
    __table_args__ = (
        UniqueConstraint("dataset_id", "name"),
        Index(None, "dataset_id", "position"),
        NEVER_REUSE_IDS,
    )

    dataset_id: Mapped[int] = owned_by("datasets.id")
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

    dataset_id: Mapped[int] = owned_by("datasets.id")
    name: Mapped[str]
    kind: Mapped[str]
    """`volume` or `tracts`."""
    path: Mapped[str]
    """The main precomputed source, relative to the dataset's folder."""
    in_atlas_space: Mapped[bool]
    scene: Mapped[dict[str, Any]]
    """`view` and `layers`, as the job's `teravox.summary` gave them."""

    dataset: Mapped[Dataset] = relationship(back_populates="volumes")


class Term(VersionedRow):
    """A name in the hierarchy, which any number of labels may carry."""

    __tablename__ = "terms"
    __table_args__ = (UniqueConstraint("name", "acronym"), NEVER_REUSE_IDS)

    name: Mapped[str]
    acronym: Mapped[str] = mapped_column(default="")
    folded_name: Mapped[str] = mapped_column(index=True)
    folded_acronym: Mapped[str] = mapped_column(default="", index=True)
    parent_id: Mapped[int | None] = mapped_column(ForeignKey("terms.id"), index=True)
    colour: Mapped[str | None]
    links: Mapped[list[dict[str, str]]] = mapped_column(default=list)

    parent: Mapped["Term | None"] = relationship(remote_side="Term.id")

    @validates("name", "acronym")
    def _update_search_key(self, key: str, text: str) -> str:
        setattr(self, f"folded_{key}", search_key(text))
        return text


class Label(VersionedRow):
    """A term at a point, along a line or around an area of a slide."""

    __tablename__ = "labels"
    __table_args__ = (Index(None, "term_id", "slide_id"), NEVER_REUSE_IDS)

    slide_id: Mapped[int] = owned_by("slides.id", index=True)
    term_id: Mapped[int] = mapped_column(ForeignKey("terms.id"))
    geometry: Mapped[dict[str, Any]]
    """GeoJSON, in pixels of the full-size slide, with y downwards."""
    note: Mapped[str] = mapped_column(default="")

    slide: Mapped[Slide] = relationship()
    term: Mapped[Term] = relationship()


class User(Base):
    __tablename__ = "users"

    name: Mapped[str] = mapped_column(unique=True)
    password_hash: Mapped[str]


class Token(Base):
    """A browser's session or a script's key. Only its digest is kept."""

    __tablename__ = "tokens"

    user_id: Mapped[int] = owned_by("users.id", index=True)
    digest: Mapped[str] = mapped_column(unique=True)
    purpose: Mapped[str]
    expires_s: Mapped[int | None] = mapped_column(BigInteger)
    """Unix time."""

    user: Mapped[User] = relationship()
