"""Work back from what is missing: compare an output with a plan, without writing anything."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from teravox import storage, urls
from teravox.reporting.stages import merged_part
from teravox.storage import Entry, parts
from teravox.storage.checksums import Checksum
from teravox.storage.parts import PartRecord, is_inside
from teravox_orchestrator.jobs.plan import Plan, PlannedStage
from teravox_orchestrator.runs import alterations, damage, ownership
from teravox_orchestrator.runs.receipts import Manifest, Objects, Receipts


@dataclass(frozen=True)
class Redo:
    """What is left of a stage."""

    so_far: Manifest | None = None
    """None if it starts from nothing."""
    tasks: frozenset[int] = frozenset()
    lost: frozenset[str] = frozenset()
    """Its private objects that are missing or damaged."""

    @property
    def share(self) -> float:
        return len(self.tasks) / max(1, self.so_far.tasks) if self.so_far else 1


@dataclass
class _Part:
    record: PartRecord
    listed: dict[str, Entry]
    wanted: Objects = field(default_factory=dict)


class Audit:
    """What running a plan takes. It raises `InputError` if that would harm a file of the user's."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.output = plan, plan.output
        self.inventory = ownership.Inventory(plan.output)
        self.reports = damage.reports(plan.output)
        self._damaged = set(filter(None, self.reports.values()))
        self.faults: dict[str, str] = {}
        """What is wrong with each published file that this plan wants."""
        self.discarded: set[str] = set()
        """Published files that were reported or found to be damaged."""
        self.todo: dict[int, Redo] = {}
        self.replaced: list[str] = []
        self._authors = authors = plan.authors()
        items = plan.items()
        self.orphans = self.inventory.other_records([*authors, *items])
        orphans = [one.path for one in self.orphans]
        places = {*ownership.WORK_PATHS, *authors, *map(urls.parent, items), *orphans}
        ownership.require_inputs_outside(plan, places)
        published = self.inventory.published_plan()
        self._published = published.authors() if published else {}
        self._parts = {path: self._open(path, keys) for path, keys in authors.items()}
        self._items: dict[str, tuple[Checksum, dict[str, str]]] = {}
        for stage in (one for one in plan.stages if one.items):
            self._open_items(stage)
        self._work_back()
        self.unused = self._damage_of_other_plans()
        self.needs_switch = bool(self.todo or self.orphans or self.faults or self.unused) or any(
            part.record.authors != authors[path]
            or part.record.pending
            or {*filter(part.record.owns, part.listed)} != part.wanted.keys()
            for path, part in self._parts.items()
        )

    @property
    def stages(self) -> list[PlannedStage]:
        """Those that have to run."""
        return [self.plan.stages[number] for number in self.todo]

    def _damage_of_other_plans(self) -> set[str]:
        """Pick the damaged intermediates that this plan does not use, which need only go."""
        plans = self.inventory.plans if self._damaged else ()
        folders = {stage.folder for plan in plans for stage in plan.stages}
        folders -= {stage.folder for stage in self.plan.stages}
        return {
            path for one in folders for path in parts.files_in(self.output, one)
        } & self._damaged

    def _open(self, path: str, authors: tuple[str, ...]) -> _Part:
        """List a part, and refuse it if it holds what no record accounts for."""
        listed = parts.files_in(self.output, path)
        record = self.inventory.recover(path, listed)
        patterns = [one.pattern for one in self.plan.stages if one.pattern and path in one.parts]
        for file, entry in listed.items():
            is_ours = self._owns(record, file)
            is_hidden = urls.is_hidden(file)
            is_needed = file == path or any(re.fullmatch(one, file) for one in patterns)
            if not is_ours and not is_hidden and (record is None or is_needed):
                raise parts.in_the_way(entry.url)
            if is_ours and file in self._damaged:
                self.discarded.add(file)
        # A frozen worker may have put back an older record, which would blame newer files.
        if record and self._published.get(path, record.authors) == record.authors:
            self.discarded |= alterations.since_record(self.output, record, listed)
        if record and record.files and all(authors) and record.authors != authors:
            self.replaced.append(path)
        intact = {file: entry for file, entry in listed.items() if file not in self.discarded}
        return _Part(record or PartRecord(path=path), intact)

    def _open_items(self, stage: PlannedStage) -> None:
        """Reduce each slide, whose list of tiles is long, to its record's checksum and faults."""
        will_run = not (self.inventory.manifest(stage.key) or self.inventory.so_far(stage.key))
        for path, author in stage.items.items():
            record = self.inventory.record(path) if will_run and not self._damaged else None
            if record is None or record.authors != (author,):  # or else its task lists it anyway
                part = self._open(path, (author,))
                checksum = Checksum.of([part.record.model_dump_json().encode()])
                self._items[path] = checksum, self._faults(part.record.files, part.listed)

    def _faults(self, objects: Objects, listed: dict[str, Entry]) -> dict[str, str]:
        found = parts.faults(self.output, objects, listed)
        return found | dict.fromkeys(found.keys() & self.discarded, "is damaged or altered")

    def _work_back(self) -> None:
        stages = self.plan.stages
        failures = {
            one.key: Receipts(self.output, one.key).failures() for one in stages if one.fails_alone
        }
        retried = {key for key, failed in failures.items() if failed}
        outdated: set[str] = set()  # These went on without a task that is now tried again.
        for stage in stages if retried else ():
            fields = json.dumps(stage.fields)
            if any(key in fields for key in retried | outdated):
                outdated.add(stage.key)
        read = {one.key for one in stages if any(f"/{one.key}/" in p for p in self._damaged)}
        is_shown = False
        for number, stage in reversed([*enumerate(stages)]):
            is_read, is_last = stage.key in read, number == len(stages) - 1
            if not (is_read or is_shown or is_last or stage.kept or stage.parts or stage.items):
                continue
            redo = Redo() if stage.key in outdated else self._left(stage, is_read, is_shown)
            if stage.key in retried and stage.key not in outdated:
                redo = self._with(stage, redo, failures[stage.key].keys())
            if stage.incremental and (redo or is_read):
                redo = Redo()
            if redo:
                self.todo = {number: redo} | self.todo
                read |= {*stage.reads}
                is_shown |= is_last and not self._has_merged_summary()

    def _with(self, stage: PlannedStage, redo: Redo | None, tasks: Iterable[int]) -> Redo:
        redo = redo or Redo(self.inventory.manifest(stage.key))
        return Redo(redo.so_far, redo.tasks | {*tasks}, redo.lost)

    def _has_merged_summary(self) -> bool:
        merged = merged_part(self.output, [stage.key for stage in self.plan.stages[:-1]])
        return merged.folder in self.inventory.adoption.merged or storage.exists(merged.summary)

    def _left(self, stage: PlannedStage, is_read: bool, is_shown: bool) -> Redo | None:
        """Find what has to be redone of a stage, given what of it is wanted."""
        sealed = self.inventory.manifest(stage.key)
        manifest = sealed or self.inventory.so_far(stage.key)
        if manifest is None:
            return Redo()
        bad, wanted = self._bad_results(stage, manifest)
        private = {path for path in manifest.objects if is_inside(path, stage.folder)}
        intermediates = {path for path in private if not stage.target_of(path)}
        reported = {p for p in self._damaged if is_inside(p, stage.folder) or p in manifest.shown}
        wanted |= reported | {*(manifest.shown if is_shown else ())}
        wanted |= intermediates if is_read or stage.kept else set()
        is_open = bad or not sealed or (is_shown and not sealed.shown)
        lost = self._lost(stage, manifest, private) | reported if wanted or is_open else set()
        if not is_open and lost.isdisjoint(wanted):
            return None
        # Its `finish` may need any of them. To remake one shard, that is too high a price.
        bad |= lost & (wanted if stage.in_place else wanted | intermediates)
        writers = manifest.writers()
        if any(path not in writers or manifest.objects[path].crc is None for path in bad):
            return Redo()  # No record says which task wrote it.
        done = manifest.written.keys() - {writers[path] for path in bad}
        return Redo(manifest, frozenset({*range(manifest.tasks)} - done), frozenset(lost))

    def _lost(self, stage: PlannedStage, manifest: Manifest, paths: set[str]) -> set[str]:
        listed = parts.files_in(self.output, stage.folder)
        listed |= parts.files_in(self.output, f"work/receipts/{stage.key}/summary.json")
        objects = {
            p: one for p, one in manifest.objects.items() if p in paths or p in manifest.shown
        }
        return {*self._faults(objects, listed)}

    def _bad_results(self, stage: PlannedStage, manifest: Manifest) -> tuple[set[str], set[str]]:
        """Return what the stage wrote in place and is bad, and what it staged and is needed."""
        bad: set[str] = set()
        staged: set[str] = set()
        for name in stage.parts:
            part, record = self._parts[name], self._parts[name].record
            targets = {path: stage.target_of(path) or "" for path in manifest.objects}
            sources = {to: path for path, to in targets.items() if is_inside(to, name)}
            wanted = {target: manifest.objects[path] for target, path in sources.items()}
            part.wanted |= wanted
            if is_reserved := not record.reserved.keys().isdisjoint(self._authors[name]):
                altered = alterations.since_receipts(self.output, stage.key, manifest, part.listed)
                self.discarded |= altered
                part.listed = {p: entry for p, entry in part.listed.items() if p not in altered}
            faults = self._faults(wanted, part.listed)
            for target, path in sources.items():
                if target in part.listed and not self._owns(record, target):
                    raise parts.in_the_way(f"{self.output}/{target}")
                is_recorded = target not in record.pending and _is_recorded(
                    record.files.get(target), wanted[target], stage.key in record.authors
                )
                if is_recorded and target in faults:
                    self.faults[target] = faults[target]
                if target in faults or not (is_recorded or (is_reserved and path == target)):
                    (bad if path == target else staged).add(path)
        for name in stage.items:
            checksum, faults = self._items[name]
            if (expected := manifest.objects.get(parts.record_path(name))) == checksum:
                self.faults |= faults
            if expected and (faults or expected != checksum):
                bad.add(parts.record_path(name))
        return bad, staged

    def _owns(self, record: PartRecord | None, path: str) -> bool:
        return any(one and one.owns(path) for one in (record, *self.orphans))


def _is_recorded(recorded: Checksum | None, wanted: Checksum, is_same_author: bool) -> bool:
    """Compare two records of a file. With no checksum, its size and author must do."""
    return (
        recorded is not None
        and not recorded.fault(wanted)
        and (is_same_author or None not in (recorded.crc, wanted.crc))
    )
