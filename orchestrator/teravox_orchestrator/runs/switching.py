"""The last step of a run: put what its stages have staged in place of the earlier result."""

from teravox import storage, urls
from teravox.errors import DamagedError
from teravox.storage import parts
from teravox.storage.parts import PartRecord, is_inside
from teravox.storage.switch import switch
from teravox.summary import abbreviated
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.runs import alterations
from teravox_orchestrator.runs.ownership import Inventory
from teravox_orchestrator.runs.receipts import Objects, Receipts


def switch_result(plan: Plan) -> None:
    output, authors = plan.output, plan.authors()
    files: Objects = {}
    sources: dict[str, str] = {}
    for stage in (one for one in plan.stages if one.parts):
        receipts = Receipts(output, stage.key)
        if (manifest := receipts.manifest()) is None:
            raise DamagedError(receipts.manifest_url, "is missing or damaged")
        listed = parts.files_in(output, stage.parts[0]) if urls.is_local(output) else {}
        for path in alterations.since_receipts(output, stage.key, manifest, listed):
            raise DamagedError(f"{output}/{path}", "is damaged or altered")
        for path, checksum in manifest.objects.items():
            if target := stage.target_of(path):
                files[target] = checksum
                sources |= {target: f"{output}/{path}"} if target != path else {}
    inventory = Inventory(output)
    records = []
    for part, keys in authors.items():
        old = inventory.record(part) or PartRecord(path=part)
        # A frozen worker may yet write a shard of its own run, which the next switch removes.
        reserved = {key: one for key, one in old.reserved.items() if one.endswith("shard")}
        own = {path: checksum for path, checksum in files.items() if is_inside(path, part)}
        records.append(PartRecord(path=part, authors=keys, files=own, reserved=reserved))
    orphans = inventory.other_records([*authors, *plan.items()])
    records += [PartRecord(path=one.path) for one in orphans if not one.details]
    switch(output, records, sources)
    for slide in (one for one in orphans if one.details):  # one by one, as their tiles are many
        switch(output, [PartRecord(path=slide.path)], {})


def set_aside_note(output: str) -> list[str]:
    kept = [entry.url for entry in storage.walk(f"{output}/{parts.SET_ASIDE}")]
    named = abbreviated(kept)
    return [
        f"Replaced files that were edited or damaged, or had no checksum to tell, are kept as "
        f"{named}. Delete them once you have no use for them."
    ] * bool(kept)
