"""Objects by URL: a path, `s3://`, `gs://`, or `http(s)://` for reading. Every write is atomic."""

from teravox.storage.objects import checksum as checksum
from teravox.storage.objects import (
    copy,
    exists,
    fingerprint,
    glob,
    is_folder,
    list_folder,
    local_copy,
    open_file,
    read,
    remove,
    remove_file,
    size,
    stat,
    walk,
    write,
    writing,
)
from teravox.storage.objects import opening as opening
from teravox.storage.objects import transfer_threads as transfer_threads
from teravox.storage.records import (
    read_json,
    read_model,
    read_npz,
    write_json,
    write_model,
    write_npz,
)
from teravox.storage.store import Entry

__all__ = [
    "Entry",
    "copy",
    "exists",
    "fingerprint",
    "glob",
    "is_folder",
    "list_folder",
    "local_copy",
    "open_file",
    "read",
    "read_json",
    "read_model",
    "read_npz",
    "remove",
    "remove_file",
    "size",
    "stat",
    "walk",
    "write",
    "write_json",
    "write_model",
    "write_npz",
    "writing",
]
