"""Outputs of release 0.1.0, which kept no lists of files and no checksums.

Its records name the stages that wrote each part. Their kinds, and each `info`, imply the files.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from teravox import storage, urls
from teravox.reporting.stages import Outcome, merged_part
from teravox.stage import Draft
from teravox.storage import parts
from teravox.storage.checksums import Checksum
from teravox.storage.parts import PartRecord
from teravox.summary import Figure, Summary
from teravox_orchestrator.jobs.plan import Plan, PlannedStage
from teravox_orchestrator.runs.first_release import files
from teravox_orchestrator.runs.receipts import BEGIN, Manifest, Objects, Receipts
from teravox_orchestrator.runs.state import RunState, read_intact

_UPPER_LEVELS = "publishing.upper_levels"


def upgraded(plan: Plan) -> Plan:
    """Add what a plan of that release does not say about its stages."""
    if plan.format_version > 1:
        return plan
    stages = [plan.stage(number) for number in range(len(plan.stages))]
    names = tuple(slide["name"] for one in plan.stages for slide in one.fields.get("slides", ()))
    for number, stage in enumerate(stages):
        if stage.kind == "slides.tabulate_cells":
            stages[number] = stage.model_copy(update={"names": names})
    return Plan.of(Draft(plan.output, plan.memory_bytes, stages))


class Adoption:
    """Today's records for such an output. Nothing is written until `save`."""

    def __init__(self, output: str) -> None:
        self._output, self._state = output, RunState(output)
        self.parts: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {}
        """With the authors and details of each."""
        self._records: dict[str, PartRecord] = {}
        self.finished: dict[str, Manifest] = {}
        self.unfinished: dict[str, Manifest] = {}
        self.merged: dict[str, Summary] = {}
        """By its folder, the report's summary where `clean` has deleted those of the stages."""
        self._authors: dict[str, dict[str, Any]] = {}
        self._obsolete: list[str] = []
        self._run = self._state.current()
        if self._run is None or self._run.format_version == 1:
            plans = [plan for plan in self._state.stored_plans() if plan.format_version == 1]
            if plans:
                self._adopt(plans)

    def _adopt(self, plans: list[Plan]) -> None:
        for path, record in self._old_records("authors"):
            part = f"public/{unquote(path.replace('+', '%'))}"
            self._authors[part] = record
            if part not in files.ITEM_FOLDERS:
                self.parts[part] = tuple(record["authors"]), {}
        for path, record in self._old_records("slides"):
            is_whole = record.get("slide") is not None
            details = {name: record[name] for name in ("slide", "notes")} if is_whole else {}
            self.parts[f"public/{path.removesuffix('.json')}"] = (record["recipe"],), details
        if report := self._authors.get("public/index.html"):
            for part in ("result.json", "work/outcome.json"):
                self._authors[part], self.parts[part] = report, (tuple(report["authors"]), {})
        if any(plan.stages[-1].kind == "tomography.preview_page" for plan in plans):
            self.parts["index.html"] = (), {}
        for stage in {one.key: one for plan in plans for one in plan.stages}.values():
            self._adopt_stage(stage)
        for plan in plans:
            self._keep_summary(plan)

    def _old_records(self, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
        for path, entry in parts.files_in(self._output, f"work/{name}").items():
            with suppress(ValueError, TypeError):
                record = dict(storage.read_json(entry.url))
                if record.keys() & {"authors", "recipe"}:
                    self._obsolete.append(path)
                    yield path.removeprefix(f"work/{name}/"), record

    def record(self, part: str) -> PartRecord | None:
        if part not in self.parts or part in self._records:
            return self._records.get(part)
        authors, details = self.parts[part]
        listed = parts.files_in(self._output, part)
        found = {p: Checksum(listed[p].size, None) for p in files.written_by(authors, part, listed)}
        if part == "public/sections":
            found = {path: found[path] for path in files.of_sections(self._output, found)}
        if self._authors.get(part, {}).get("filled"):
            found = files.completed(self._output, part, authors, found)
        if details and urls.parent(part) == "public/slides":
            found = files.with_tiles(part, details["slide"], found)
        pattern = f"{re.escape(part)}/{files.SHARDS}"
        reserved = dict.fromkeys(filter(files.writes_shards, authors), pattern)
        record = PartRecord(
            path=part, authors=authors, files=found, reserved=reserved, details=details
        )
        return record if details else self._records.setdefault(part, record)  # Tiles are many.

    def _adopt_stage(self, stage: PlannedStage) -> None:
        """List a stage's objects as its `begin`'s, so that all is redone if one of them is lost."""
        receipts = Receipts(self._output, stage.key)
        claims = [self._authors.get(part, {}) for part in stage.parts]
        begun = receipts.begun()
        if (begun and begun.objects is not None) or stage.kind == "tomography.preview_page":
            return
        if any(stage.key not in claim.get("authors", ()) for claim in claims):
            return  # Another stage has taken its place in `public/`.
        objects = self._published_by(stage)
        for path, entry in parts.files_in(self._output, stage.folder).items():
            objects[path] = Checksum(entry.size, None)
        shown: tuple[str, ...] = ()
        if summary := read_intact(receipts.summary_url, Summary):
            figures = (f"{stage.folder}/{figure.file}" for figure in summary.figures)
            shown = (f"work/receipts/{stage.key}/summary.json", *figures)
            objects[shown[0]] = Checksum(storage.size(receipts.summary_url), None)
        tasks = begun.tasks if begun else stage.estimate.tasks
        manifest = Manifest(tasks=tasks, written={BEGIN: objects}, shown=shown)
        if summary or (not begun and any(claim.get("filled") for claim in claims)):
            self.finished[stage.key] = manifest
        elif begun and (
            not claims or files.writes_shards(stage.key) or stage.kind == _UPPER_LEVELS
        ):
            done = {*range(tasks)} - {*receipts.all_missing(tasks)}
            written: dict[int, Objects] = {BEGIN: objects} | {index: {} for index in sorted(done)}
            self.unfinished[stage.key] = Manifest(tasks=tasks, written=written)

    def _published_by(self, stage: PlannedStage) -> Objects:
        found: Objects = {}
        for part, (authors, _) in self.parts.items():
            is_item = urls.parent(part) in stage.parts and stage.kind != "slides.find_cells"
            if not (stage.key in authors or is_item) or (record := self.record(part)) is None:
                continue
            if is_item:
                found[parts.record_path(part)] = Checksum.of([record.model_dump_json().encode()])
            else:
                mine = {*files.written_by([stage.key], part, record.files)}
                if files.writes_shards(stage.key):
                    mine -= files.upper_shards(record.files)
                elif stage.kind == _UPPER_LEVELS:
                    mine |= files.upper_shards(record.files)
                found |= {path: record.files[path] for path in sorted(mine)}
        return found

    def _keep_summary(self, plan: Plan) -> None:
        *keys, last = (stage.key for stage in plan.stages)
        outcome = read_intact(f"{self._output}/work/outcome.json", Outcome)
        is_whole = all(key in self.finished and self.finished[key].shown for key in keys)
        has_failures = any(Receipts(self._output, key).failures() for key in keys)
        if outcome and last in self.finished and not is_whole and not has_failures:
            self.merged[merged_part(self._output, keys).folder] = outcome.summary

    def save(self) -> None:
        """Write the records. It may be cut short and repeated, as `run.json` changes last."""
        output = self._output
        for part in self.parts:
            if parts.record_of(output, part) is None and (record := self.record(part)):
                parts.write_record(output, record)
        for folder, summary in self.merged.items():
            storage.write_model(f"{folder}/summary.json", _with_figures(summary, output, folder))
        for key, manifest in self.finished.items():
            storage.write_model(Receipts(output, key).manifest_url, manifest)
        for key, manifest in self.unfinished.items():
            Receipts(output, key).write_begun(manifest.tasks, manifest.written[BEGIN])
        if self._run and self._run.format_version == 1:
            parts.sync(output, parts.files_in(output, "work/receipts"))
            self._state.start(self._run.model_copy(update={"format_version": 2}))
        parts.delete(output, self._obsolete)


def _with_figures(summary: Summary, output: str, folder: str) -> Summary:
    """Copy the report's figures back into a folder, and leave out those that are gone."""

    def copied(figure: Figure) -> Iterator[Figure]:
        name = unquote(urls.name(figure.file))
        with suppress(FileNotFoundError):
            storage.copy(f"{output}/public/report/{name}", f"{folder}/{name}")
            yield Figure(file=name, caption=figure.caption)

    sections = []
    for section in summary.sections:
        kept = (copied(one) if isinstance(one, Figure) else [one] for one in section.parts)
        sections.append(section.model_copy(update={"parts": tuple(p for one in kept for p in one)}))
    return summary.model_copy(update={"sections": tuple(sections)})
