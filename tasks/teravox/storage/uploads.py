"""Putting a large file in a bucket so that an interrupted upload goes on where it stopped."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from teravox import urls
from teravox.parallel import in_threads
from teravox.storage import objects, remote
from teravox.storage.remote import remote_store

_STAMP = "source-mtime"
_MOST_S3_PARTS = 10_000
_MOST_COMPOSED = 32
_STREAMS = 4


@dataclass(frozen=True)
class Upload:
    """The object appears only when it is whole. `advance` is told of bytes that are in place."""

    path: str
    url: str
    advance: Callable[[int], None] = lambda count: None

    def run(self) -> int:
        """Return how many bytes had to be sent."""
        size = os.path.getsize(self.path)
        if self._is_there(size):
            self.advance(size)
            return 0
        if size < remote.PART_BYTES:
            self._put(self.url, objects.read(self.path, 0, size))
            self.advance(size)
            return size
        part_bytes = max(remote.PART_BYTES, -(-size // _MOST_S3_PARTS))
        parts = [(start, min(size, start + part_bytes)) for start in range(0, size, part_bytes)]
        return self._to_s3(parts) if urls.scheme(self.url) == "s3" else self._to_gcs(parts)

    @property
    def _stamp(self) -> dict[str, str]:
        return {_STAMP: str(os.stat(self.path).st_mtime_ns)}

    def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        return remote_store(self.url).call(self.url, method, *arguments, **options)

    def _s3(self, action: str, **options: Any) -> Any:
        bucket, _, key = self.url.removeprefix("s3://").partition("/")
        place = {"Prefix" if action == "list_multipart_uploads" else "Key": key}
        return self._call("call_s3", action, Bucket=bucket, **place, **options)

    def _is_there(self, size: int) -> bool:
        try:
            if urls.scheme(self.url) == "s3":
                head = self._s3("head_object")
                found, metadata = head["ContentLength"], head.get("Metadata")
            else:
                head = self._call("info", self.url)
                found, metadata = head["size"], head.get("metadata")
        except FileNotFoundError:
            return False
        stamps = {name.lower(): value for name, value in (metadata or {}).items()}
        return bool(found == size and stamps.get(_STAMP) == self._stamp[_STAMP])

    def _put(self, url: str, data: bytes) -> None:
        name = "Metadata" if urls.scheme(url) == "s3" else "metadata"
        self._call("pipe_file", url, data, chunksize=len(data) + 1, **{name: self._stamp})

    def _to_s3(self, parts: list[tuple[int, int]]) -> int:
        upload, held = self._open_on_s3()

        def send(number: int) -> tuple[str, int]:
            data = objects.read(self.path, *parts[number - 1])
            digest = hashlib.md5(data, usedforsecurity=False).hexdigest()
            tag, sent = held.get(number, ""), 0
            if tag.strip('"') != digest:
                tag = self._s3("upload_part", UploadId=upload, PartNumber=number, Body=data)["ETag"]
                sent = len(data)
            self.advance(len(data))
            return tag, sent

        done = list(in_threads(send, range(1, len(parts) + 1), _STREAMS))
        listed = [{"PartNumber": n, "ETag": tag} for n, (tag, _) in enumerate(done, 1)]
        self._s3("complete_multipart_upload", UploadId=upload, MultipartUpload={"Parts": listed})
        return sum(sent for _, sent in done)

    def _open_on_s3(self) -> tuple[str, dict[int, str]]:
        """An unfinished upload of this object with its parts' ETags, or a new one."""
        key = self.url.split("/", 3)[3]
        unfinished = self._s3("list_multipart_uploads").get("Uploads", [])
        upload = next((one["UploadId"] for one in unfinished if one["Key"] == key), None)
        if upload is None:
            return self._s3("create_multipart_upload", Metadata=self._stamp)["UploadId"], {}
        held: dict[int, str] = {}
        while True:
            page = self._s3("list_parts", UploadId=upload, PartNumberMarker=max(held, default=0))
            held |= {part["PartNumber"]: part["ETag"] for part in page.get("Parts", [])}
            if not page.get("IsTruncated"):
                return upload, held

    def _to_gcs(self, parts: list[tuple[int, int]]) -> int:
        """Parts go up as objects, which the service then composes."""
        pieces = f"{urls.parent(self.url)}/.{urls.name(self.url)}.parts"
        folder = f"{pieces}/{self._stamp[_STAMP]}-{parts[-1][1]}-{parts[0][1]}"
        held = {entry.url for entry in objects.walk(folder)}

        def send(part: tuple[int, int]) -> int:
            url = f"{folder}/{part[0]}.part"
            if url not in held:
                self._put(url, objects.read(self.path, *part))
            self.advance(part[1] - part[0])
            return 0 if url in held else part[1] - part[0]

        sent = sum(in_threads(send, parts, _STREAMS))
        names = [f"{folder}/{start}.part" for start, _ in parts]
        while len(names) > _MOST_COMPOSED:
            joined = f"{folder}/joined-{len(names)}.part"
            self._call("merge", joined, names[:_MOST_COMPOSED])
            names = [joined, *names[_MOST_COMPOSED:]]
        self._call("merge", self.url, names)
        self._call("setxattrs", self.url, **self._stamp)
        objects.remove(pieces)
        return sent
