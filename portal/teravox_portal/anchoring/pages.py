"""The list of series, and the anchoring page."""

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse
from sqlalchemy import select

from teravox_portal.anchoring.cross_links import shared_volumes
from teravox_portal.anchoring.models import SeriesRow
from teravox_portal.anchoring.schemas import series_out
from teravox_portal.db.models import Dataset
from teravox_portal.web.dependencies import Db, get_or_404
from teravox_portal.web.pages import page

router = APIRouter(prefix="/anchoring", include_in_schema=False)


@router.get("/")
def list_page(db: Db, request: Request) -> HTMLResponse:
    series = [series_out(row) for row in db.scalars(select(SeriesRow).order_by(SeriesRow.id))]
    unanchored = Dataset.slides.any() & Dataset.id.not_in(select(SeriesRow.dataset_id))
    datasets = db.scalars(select(Dataset).where(unanchored).order_by(Dataset.name)).all()
    return page(request, "anchoring/templates/list.html", series=series, datasets=datasets)


@router.get("/{series_id}")
def anchoring_page(db: Db, request: Request, series_id: int) -> HTMLResponse:
    row = get_or_404(db, SeriesRow, series_id)
    volumes = shared_volumes(db, row)
    return page(request, "anchoring/templates/anchor.html", series=row, volumes=volumes)
