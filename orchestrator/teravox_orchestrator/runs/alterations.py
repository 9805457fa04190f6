"""Files on a disk that were written to after their record, found without reading the others."""

from teravox import storage, urls
from teravox.storage import Entry, parts
from teravox_orchestrator.runs.receipts import Manifest, Objects, Receipts


def since_record(output: str, record: parts.PartRecord, listed: dict[str, Entry]) -> set[str]:
    """Pick the published files of a part whose checksum no longer holds."""
    settled = {path: one for path, one in record.files.items() if path not in record.pending}
    return _altered(output, {f"{output}/{parts.record_path(record.path)}": settled}, listed)


def since_receipts(output: str, key: str, manifest: Manifest, listed: dict[str, Entry]) -> set[str]:
    """Pick those that a stage's tasks wrote in place, and that may be yet to be published."""
    receipts = Receipts(output, key)
    by_receipt = {receipts.url(task): one for task, one in manifest.written.items() if task >= 0}
    return _altered(output, by_receipt, listed)


def _altered(output: str, by_record: dict[str, Objects], listed: dict[str, Entry]) -> set[str]:
    if not urls.is_local(output):  # An object in a bucket is never changed in part.
        return set()
    newer: Objects = {}
    for url, objects in by_record.items():
        there = {p: one for p, one in objects.items() if p in listed and one.crc is not None}
        if there and storage.exists(url):
            recorded_ns = int(storage.stat(url).version)
            newer |= {p: there[p] for p in there if int(listed[p].version) > recorded_ns}
    read = parts.smallest({path: listed[path].size for path in newer})
    return {path for path in read if newer[path].fault(storage.checksum(f"{output}/{path}"))}
