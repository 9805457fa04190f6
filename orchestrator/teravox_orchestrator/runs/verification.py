"""Reading a stored result against its checksums."""

from collections.abc import Iterator

from teravox import storage
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.parallel import in_threads
from teravox.storage import parts
from teravox.storage.checksums import Checksum
from teravox_orchestrator.runs import damage
from teravox_orchestrator.runs.ownership import Inventory
from teravox_orchestrator.runs.receipts import Objects
from teravox_orchestrator.runs.state import RunState


class Verification(Frozen):
    files: int
    read_bytes: int
    unsummed: int
    """Files of the first release, of which only the size and a shard's index can be checked."""
    faults: dict[str, str]
    """What is wrong with each file, by its path in the output."""
    is_noted: bool
    """The faults are on record for the next run. False if the output cannot be written."""


def verify(output: str, intermediates: bool = True) -> Verification:
    RunState(output).required()
    inventory = Inventory(output)
    faults: dict[str, str] = {}
    files = read_bytes = unsummed = 0

    def fault_of(item: tuple[str, Checksum]) -> str:
        url, checksum = f"{output}/{item[0]}", item[1]
        if checksum.crc is not None:
            return checksum.fault(storage.checksum(url))
        return checksum.fault(Checksum(storage.size(url), None) if storage.exists(url) else None)

    for objects in _recorded(inventory, intermediates, faults):
        found = in_threads(fault_of, objects.items(), max(4, storage.transfer_threads(output)))
        faults |= {path: fault for path, fault in zip(objects, found, strict=True) if fault}
        files += len(objects)
        read_bytes += sum(one.size for one in objects.values() if one.crc is not None)
        unsummed += sum(one.crc is None for one in objects.values())
    try:
        damage.report(output, faults)
        is_noted = True
    except OSError:
        is_noted = False
    return Verification(
        files=files, read_bytes=read_bytes, unsummed=unsummed, faults=faults, is_noted=is_noted
    )


def _recorded(
    inventory: Inventory, intermediates: bool, faults: dict[str, str]
) -> Iterator[Objects]:
    """Yield the objects of each part and stage, and add to `faults` the records that fail."""
    output, plan = inventory.output, inventory.published_plan()
    state = RunState(output)
    final = state.final_state(state.required().token)
    if plan is None and final and final.state == "done":
        plan = state.last_plan()
    if plan is None:
        raise InputError(f"{output} holds no finished result. teravox status says how far it is.")
    written = {stage.key: inventory.manifest(stage.key) for stage in plan.stages}
    listed_items = {path for one in written.values() if one for path in one.objects}
    authors = plan.authors()
    known = [*authors, *plan.items()]
    for part in known:
        record = inventory.record(part)
        is_due = part in authors and plan.format_version > 1
        if record is None and (is_due or parts.record_path(part) in listed_items):
            faults[parts.record_path(part)] = f"is missing or damaged, so {part} cannot be checked"
        elif record and (record.pending or (is_due and record.authors != authors[part])):
            faults[parts.record_path(part)] = f"says that {part} is only half replaced"
        elif record:
            yield record.files
    for other in inventory.other_records(known):
        yield (inventory.record(other.path) or other).files
    for stage in plan.stages:
        manifest = written[stage.key] or inventory.so_far(stage.key)
        if manifest and (intermediates or stage.kept):
            there = parts.files_in(output, stage.folder)  # `clean` has taken the rest
            yield {
                path: checksum
                for path, checksum in manifest.objects.items()
                if path in there
                or path in manifest.shown
                or (stage.kept and parts.is_inside(path, stage.folder))
            }
    earlier = {stage.key: stage for one in inventory.plans for stage in one.stages}
    for key in sorted(earlier.keys() - written.keys()) if intermediates else ():
        if manifest := inventory.manifest(key):  # Going back to its settings would use them.
            there = parts.files_in(output, earlier[key].folder)
            yield {path: one for path, one in manifest.objects.items() if path in there}
