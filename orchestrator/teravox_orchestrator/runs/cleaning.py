"""Deleting intermediates, while the result stays done and its report can be written again."""

import re

from teravox import storage, urls
from teravox.errors import InputError
from teravox.stage import SCRATCH
from teravox.storage import parts
from teravox_orchestrator.jobs.plan import PlannedStage
from teravox_orchestrator.runs.ownership import Inventory
from teravox_orchestrator.runs.receipts import Receipts
from teravox_orchestrator.runs.state import RunState

_SMALL_BYTES = 2**20
"""A stage that staged no more keeps it, so that a lost `info` or table costs only a copy."""


def clean(output: str) -> int:
    """Delete the intermediates of this and earlier plans, and return their bytes."""
    state = RunState(output)
    run = state.required()
    if state.final_state(run.token) is None:
        raise InputError(f"{output} has a run that has not ended. Finish or cancel it first.")
    inventory = Inventory(output)
    inventory.save()
    plans = filter(None, [state.plan(run), inventory.published_plan()])
    wanted = {stage.key: stage for plan in plans for stage in plan.stages}
    freed = 0
    for key, stage in {one.key: one for plan in inventory.plans for one in plan.stages}.items():
        listed = parts.files_in(output, stage.folder)
        if key not in wanted:
            Receipts(output, key).delete()
        going = listed.keys() - (_kept(inventory, wanted[key], {*listed}) if key in wanted else ())
        freed += sum(listed[path].size for path in going)
        parts.delete(output, going)
        if going == listed.keys():
            storage.remove(f"{output}/{stage.folder}")  # with what killed workers left
    for entry in storage.list_folder(f"{state.work}/runs"):
        if re.fullmatch("[0-9a-f]{16}", token := urls.name(entry.url)):
            parts.require_way(output, f"work/runs/{token}")
            storage.remove(f"{entry.url}/attempts" if token == run.token else entry.url)
    return freed


def _kept(inventory: Inventory, stage: PlannedStage, listed: set[str]) -> set[str]:
    if stage.kept:
        return {path for path in listed if not parts.is_inside(path, f"{stage.folder}/{SCRATCH}")}
    manifest = inventory.manifest(stage.key)
    if manifest is None:
        return set()
    staged = {path for path in listed & manifest.objects.keys() if stage.target_of(path)}
    is_small = sum(manifest.objects[path].size for path in staged) <= _SMALL_BYTES
    return {*manifest.shown, *(staged if is_small else ())}
