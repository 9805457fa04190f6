import os
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from teravox import storage, urls
from teravox.errors import InputError
from teravox_orchestrator.commands.targets import require_safe

if TYPE_CHECKING:
    from teravox.scans.job_text import JobDraft

_VOLUMES = (".nrrd", ".nhdr", ".nii", ".nii.gz", ".zarr")
_VOLUME_MARKS = ("info", "zarr.json", ".zarray", ".zattrs")
_SLIDES = (".svs", ".ndpi", ".mrxs", ".scn", ".vms", ".bif")


def command(
    files: Annotated[
        list[str],
        typer.Argument(
            help="Files, folders or globs of a scan, a volume or slides; or a param.txt."
        ),
    ],
    job: Annotated[str, typer.Option("--job", help="The file to write; - prints it.")] = "job.toml",
    layout: Annotated[
        str | None, typer.Option("--layout", help="A file that describes an unknown beamline.")
    ] = None,
) -> None:
    """Write a commented job file from what the files hold."""
    target = urls.absolute("job.toml" if job == "-" else job)
    if job != "-" and storage.exists(target):
        raise InputError(f"{target} already exists. Remove it, or name a new file with --job.")
    if job != "-":
        require_safe(target)
    named = [urls.absolute(file) for file in files]
    draft = _draft(named, urls.parent(target), layout and urls.absolute(layout))
    if job == "-":
        print(draft.text(), end="")
    else:
        storage.write(target, draft.text().encode())
        print(*draft.notes, f"Wrote {job}. Read it, then: teravox run {job}", sep="\n")
    if draft.open_question:
        print(f"To settle first: {draft.open_question}", file=sys.stderr)


def _draft(named: list[str], job_folder: str, layout: str | None) -> "JobDraft":
    from teravox.scans.files.drafting import draft_scan_job
    from teravox.scans.job_text import JobDraft

    def spell(url: str) -> str:
        """Relative where the data lies near the job, so that the two can move together."""
        if not (urls.is_local(url) and urls.is_local(job_folder)):
            return url
        relative = os.path.relpath(url, job_folder)
        return url if relative.startswith("../../") else relative

    if missing := next((url for url in named if not storage.glob(url)), None):
        raise InputError(f"{missing}: no such file or folder. Check the path.")
    if all(url.lower().endswith(_SLIDES) for url in named):
        return JobDraft({"slides": {"files": [spell(url) for url in named]}})
    if len(named) != 1 or not _is_volume(named[0]):
        return draft_scan_job(named, spell, layout)
    from teravox.volumes.files import inspect_volume

    file = inspect_volume(named[0])
    size = " × ".join(map(str, file.shape[::-1]))
    return JobDraft(
        {"volume": {"source": spell(named[0])}},
        recorded={"volume": {"voxel_size_um": file.voxel_size_um, "orientation": file.orientation}},
        notes=[f"A volume of {size} voxels ({file.dtype})."],
    )


def _is_volume(url: str) -> bool:
    return url.lower().endswith(_VOLUMES) or (
        storage.is_folder(url) and any(storage.exists(urls.join(url, m)) for m in _VOLUME_MARKS)
    )
