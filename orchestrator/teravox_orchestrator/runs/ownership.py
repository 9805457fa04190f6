"""What in an output is Teravox's own, by its records, and what must not be touched."""

import functools
import os
import re
from collections.abc import Collection, Iterator

from teravox import storage, urls
from teravox.errors import InputError
from teravox.storage import parts
from teravox.storage.checksums import Checksum
from teravox.storage.parts import PartRecord, is_inside
from teravox_orchestrator.jobs.inputs import Inputs
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.runs.first_release import Adoption
from teravox_orchestrator.runs.first_release.files import ITEM_FILES
from teravox_orchestrator.runs.receipts import Manifest, Receipts
from teravox_orchestrator.runs.state import RunState

_WORK = (
    "run.json lock log.jsonl .queue plans runs receipts stages published set_aside damaged "
    "authors slides outcome.json"
)
WORK_PATHS = tuple(f"work/{name}" for name in _WORK.split())
"""All else in `work/` is the user's."""


def require_own_work(output: str) -> None:
    """Refuse an output whose `work/` has a link, or somebody else's files under our names."""
    for path in WORK_PATHS:
        parts.require_way(output, path)
    plans = (urls.name(one.url) for one in storage.list_folder(f"{output}/work/plans"))
    if not any(re.fullmatch(r"[0-9a-f]{16}\.json", name) for name in plans):
        there = {urls.name(one.url) for one in storage.list_folder(f"{output}/work")}
        for path in (path for path in WORK_PATHS if urls.name(path) in there):
            for entry in parts.files_in(output, path).values():
                if entry.size or path not in ("work/lock", "work/log.jsonl"):
                    raise parts.in_the_way(entry.url)


def require_inputs_outside(plan: Plan, paths: Collection[str]) -> None:
    """Refuse a plan whose input lies in one of these paths, by any link or spelling."""
    real = functools.cache(os.path.realpath)

    def resolved(url: str) -> str:
        if not urls.is_local(url):
            return url
        return real(url) if os.path.islink(url) else f"{real(urls.parent(url))}/{urls.name(url)}"

    inside = f"{resolved(plan.output)}/"
    for url in (*plan.inputs.folders, *plan.inputs.files, *plan.inputs.others):
        if (path := resolved(url)).startswith(inside):
            for part in (one for one in paths if is_inside(path.removeprefix(inside), one)):
                raise InputError(
                    f"{url} is an input, but lies in {plan.output}/{part}, which Teravox replaces "
                    "or deletes. Move it out of there, or choose another output."
                )


def _without_tiles(record: PartRecord) -> PartRecord:
    top = {path: one for path, one in record.files.items() if urls.parent(path) == record.path}
    return record.model_copy(update={"files": top}) if record.details else record


class Inventory:
    """The records of an output, with those of the first release as they will be once saved."""

    def __init__(self, output: str) -> None:
        require_own_work(output)
        self.output, self._state = output, RunState(output)
        self.adoption = Adoption(output)
        self._recovered: dict[str, PartRecord] = {}

    @functools.cached_property
    def plans(self) -> list[Plan]:
        """Without their lists of input, which may be long."""
        return [one.model_copy(update={"inputs": Inputs()}) for one in self._state.stored_plans()]

    def manifest(self, key: str) -> Manifest | None:
        return Receipts(self.output, key).manifest() or self.adoption.finished.get(key)

    def so_far(self, key: str) -> Manifest | None:
        return self.adoption.unfinished.get(key) or Receipts(self.output, key).gathered()

    def record(self, part: str) -> PartRecord | None:
        found = self._recovered.get(part) or parts.record_of(self.output, part)
        return found or self.adoption.record(part)

    def other_records(self, known: Collection[str]) -> list[PartRecord]:
        """Read the records of all parts but these. A slide's lists only its top folder."""
        skipped = {f"{self.output}/{parts.record_path(part)}" for part in known}
        found = {one.url for one in storage.list_folder(f"{self.output}/{parts.RECORDS}")}
        stored = filter(None, map(parts.read_record, sorted(found - skipped)))
        others = ({one.path for one in stored} | {*self.adoption.parts} | self._recent_parts) - {
            *known
        }
        records = (self.recover(one, parts.files_in(self.output, one)) for one in sorted(others))
        return [_without_tiles(record) for record in records if record]

    @functools.cached_property
    def _recent_parts(self) -> set[str]:
        """Those of the published and the last plan. Any other has been taken down."""
        published = self.published_plan()  # If that is unknown, it may be any.
        plans = [published, *self.plans[:1]] if published else self.plans
        return {part for plan in plans for part in (*plan.authors(), *plan.items())}

    def published_plan(self) -> Plan | None:
        """Find the plan whose result is in place."""
        record = self.record("result.json")
        authors = record.authors if record else ()
        return next((plan for plan in self.plans if plan.stages[-1].key in authors), None)

    def recover(self, part: str, listed: Collection[str]) -> PartRecord | None:
        """Return a part's record, with what only the manifests of its stages still list.

        The record may be lost, or a frozen worker may have put back an older one.
        """
        record = self.record(part)
        unknown = {path for path in listed if not (record and record.owns(path))}
        files: dict[str, Checksum] = {}
        for path, checksum in self._once_written(part) if unknown else ():
            if path == parts.record_path(part) and not record and part in self._recent_parts:
                record = PartRecord(path=part, reserved={"": f"{re.escape(part)}/({ITEM_FILES})"})
                return self._recovered.setdefault(part, record)
            if path in unknown and path not in files and self._holds(path, checksum):
                files[path] = checksum
        if files:
            record = record or PartRecord(path=part)
            record = self._recovered[part] = record.model_copy(
                update={"files": record.files | files}
            )
        return record

    def _once_written(self, part: str) -> Iterator[tuple[str, Checksum]]:
        stages = {one.key: one for plan in self.plans for one in plan.stages}
        for stage in stages.values():
            if part in (*stage.parts, *stage.items):
                manifest = self.manifest(stage.key) or self.so_far(stage.key)
                for path, checksum in manifest.objects.items() if manifest else ():
                    yield stage.target_of(path) or path, checksum

    def _holds(self, path: str, checksum: Checksum) -> bool:
        url = f"{self.output}/{path}"  # A shard's name has its stage's hash.
        return path.endswith(".shard") or not checksum.fault(storage.checksum(url))

    def save(self) -> None:
        self.adoption.save()
        for record in self._recovered.values():
            parts.write_record(self.output, record)
