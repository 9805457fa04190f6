"""The tables of anchored series. A change here needs a migration in `db/migrations/versions`."""

from typing import Any

from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column, relationship

from teravox.sections.series import SerialSection
from teravox_portal.db.models import Base, Dataset, Slide, VersionedRow, children, owned_by


class SeriesRow(Base):
    __tablename__ = "series"

    dataset_id: Mapped[int] = owned_by("datasets.id", unique=True)
    atlas_location: Mapped[str]
    """A job's `public/sections/atlas` as the server reads it. It is never shown."""
    target: Mapped[dict[str, Any]]
    """The `teravox.sections.targets.TargetAtlas` that the anchors count in."""
    cutting: Mapped[dict[str, Any]]
    """A `teravox.sections.records.Cutting`."""
    head: Mapped[dict[str, Any]]
    """The descriptor's fields about the series as a whole."""

    dataset: Mapped[Dataset] = relationship()
    sections: Mapped[list["SectionRow"]] = children("series", order_by="SectionRow.number")


class SectionRow(VersionedRow):
    """Each has its own version, so that two people can anchor one series at once."""

    __tablename__ = "sections"

    series_id: Mapped[int] = owned_by("series.id", index=True)
    slide_id: Mapped[int | None] = mapped_column(
        ForeignKey("slides.id", ondelete="SET NULL"), index=True
    )
    number: Mapped[int]
    preview: Mapped[str | None]
    """The job's picture of it as the server reads it. It is never shown."""
    fields: Mapped[dict[str, Any]]
    """A `teravox.sections.series.SerialSection`. Propagated estimates are made when it is read."""
    edited: Mapped[bool] = mapped_column(default=False)
    """Someone changed it here, so adding its job again must not replace it."""

    series: Mapped[SeriesRow] = relationship(back_populates="sections")
    slide: Mapped[Slide | None] = relationship()

    @property
    def section(self) -> SerialSection:
        return SerialSection.model_validate(self.fields)

    @section.setter
    def section(self, section: SerialSection) -> None:
        if section.guess and section.guess.method == "propagated":
            section = section.replace(guess=None)
        self.number, self.fields = section.number, section.model_dump(mode="json")
