"""S3, Google Cloud Storage and plain HTTP as stores, through fsspec."""

import errno
import functools
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar
from urllib.parse import quote, unquote

from teravox import urls
from teravox.errors import InputError
from teravox.parallel import in_threads
from teravox.storage.backoff import with_backoff
from teravox.storage.checksums import SummedFile
from teravox.storage.store import Bytes, Entry

R = TypeVar("R")

PART_BYTES = 32 * 2**20
"""Larger objects go up in parts of this size, which S3's 10,000 parts limit to 335 GB."""

_CONTENT_TYPES = {
    ".css": "text/css",
    ".csv": "text/csv; charset=utf-8",
    ".html": "text/html; charset=utf-8",
    ".jpeg": "image/jpeg",
    ".jpg": "image/jpeg",
    ".js": "text/javascript",
    ".json": "application/json",
    ".png": "image/png",
    ".svg": "image/svg+xml",
    ".wasm": "application/wasm",
    ".xml": "application/xml",
}
_LASTING = (FileNotFoundError, PermissionError, IsADirectoryError, ValueError, TypeError)


def _is_passing(error: Exception) -> bool:
    if isinstance(error, _LASTING) or type(error).__name__ == "NoCredentialsError":
        return False
    return getattr(error, "errno", None) != errno.ENOSPC


def _is_past_the_end(error: Exception) -> bool:
    """Recognise status 416 as aiohttp, gcsfs and botocore each report it."""
    reply = getattr(error.__cause__, "response", None)
    of_s3 = reply.get("ResponseMetadata", {}) if isinstance(reply, dict) else {}
    status = getattr(error, "status", None) or getattr(error, "code", None)
    return 416 in (status, of_s3.get("HTTPStatusCode"))


def _upsets_mime(data: bytes) -> bool:
    """Tell whether gcsfs's upload in one request would cut these bytes short.

    It ends them with a bare line feed and a fixed boundary. A MIME parser takes a carriage return
    before that for part of the line's end.
    """
    return data.endswith(b"\r") or b"--==0==" in data


class RemoteStore:
    def __init__(self, scheme: str) -> None:
        self._scheme = scheme
        self._files = _filesystem(scheme)

    def _ask(self, url: str, call: Callable[[str], R]) -> R:
        # Keys are raw text, but over HTTP a space or a "#" in one must be escaped.
        path = quote(unquote(url), safe=":/@") if self._scheme.startswith("http") else url
        try:
            return with_backoff(lambda: call(path), _is_passing)
        except FileNotFoundError:
            raise FileNotFoundError(errno.ENOENT, "No such object or bucket", url) from None
        except PermissionError as error:
            raise PermissionError(errno.EACCES, f"Access was refused ({error})", url) from None
        except Exception as error:
            if type(error).__name__ == "NoCredentialsError":
                raise InputError(
                    f"{url}: no credentials were found. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID "
                    "and AWS_SECRET_ACCESS_KEY."
                ) from None
            raise OSError(getattr(error, "errno", None) or errno.EIO, str(error), url) from error

    def call(self, url: str, method: str, *arguments: Any, **options: Any) -> Any:
        """Any method of the client, with the same retries and errors as the rest."""
        return self._ask(url, lambda _: getattr(self._files, method)(*arguments, **options))

    def _upload_options(self, url: str) -> dict[str, str]:
        if self._scheme.startswith("http"):
            raise InputError(f"{url} cannot be written. Give a folder, s3://… or gs://….")
        kind = _CONTENT_TYPES.get(os.path.splitext(url)[1].lower(), "application/octet-stream")
        return {"ContentType" if self._scheme == "s3" else "content_type": kind}

    def read(self, url: str, start: int, stop: int | None) -> bytes:
        span = {} if start == 0 and stop is None else {"start": start, "end": stop}

        def fetch(path: str) -> Any:
            try:
                return self._files.cat_file(path, **span)
            except Exception as error:
                if _is_past_the_end(error):
                    return b""
                raise

        data: bytes = self._ask(url, fetch)
        if stop is not None and len(data) > stop - start:
            raise InputError(f"{url}: the server ignores byte ranges. Serve it from one that can.")
        return data

    def write(self, url: str, data: Bytes) -> None:
        options, whole = self._upload_options(url), bytes(data)
        part = PART_BYTES
        if self._scheme == "gs" and _upsets_mime(whole):
            part = min(part, len(whole))  # which makes it a resumable upload, with no framing
        self._ask(url, lambda path: self._files.pipe_file(path, whole, chunksize=part, **options))

    @contextmanager
    def writing(self, url: str) -> Iterator[SummedFile]:
        # Spooling to scratch keeps the object seekable, and lets a failed upload start again.
        with tempfile.NamedTemporaryFile(prefix="teravox-") as spool:
            with SummedFile(spool.name) as file:
                yield file
            self.upload(spool.name, url)

    def upload(self, path: str, url: str) -> None:
        options = self._upload_options(url)
        if os.path.getsize(path) < PART_BYTES:
            with open(path, "rb") as file:
                self.write(url, file.read())
        else:
            self._ask(
                url, lambda to: self._files.put_file(path, to, chunksize=PART_BYTES, **options)
            )

    def _entry(self, url: str, found: dict[str, Any]) -> Entry:
        version = found.get("ETag") or found.get("generation") or found.get("etag") or ""
        return Entry(url, found.get("size") or 0, str(version), found["type"] == "directory")

    def _entries(self, folder: str, found: list[dict[str, Any]]) -> list[Entry]:
        # Web consoles mark a folder with an empty object whose key ends in a slash.
        real = [one for one in found if one["type"] == "directory" or one["name"][-1] != "/"]
        entries = [self._entry(f"{self._scheme}://{one['name'].rstrip('/')}", one) for one in real]
        return [entry for entry in entries if entry.url.startswith(f"{folder}/")]

    def stat(self, url: str) -> Entry:
        return self._entry(url, self._ask(url, self._files.info))

    def children(self, url: str) -> list[Entry]:
        if self._scheme.startswith("http"):
            return []
        try:
            found = self._ask(url, lambda path: self._files.ls(path, detail=True))
        except FileNotFoundError:
            return []
        return self._entries(url, found)

    def walk(self, url: str) -> Iterator[Entry]:
        if self._scheme.startswith("http"):
            return
        with suppress(FileNotFoundError):
            found = self._ask(url, lambda path: self._files.find(path, detail=True))
            yield from (one for one in self._entries(url, [*found.values()]) if not one.is_folder)

    def delete(self, urls: Sequence[str]) -> None:
        def delete_one(url: str) -> None:
            with suppress(FileNotFoundError):
                self._ask(url, self._files.rm_file)

        list(in_threads(delete_one, urls, threads=min(16, len(urls))))

    def delete_tree(self, url: str) -> None:
        self.delete([url, *(entry.url for entry in self.walk(url))])


def _filesystem(scheme: str) -> Any:
    import fsspec

    # Other workers write while this one reads, so no listing may be remembered.
    options: dict[str, Any] = {"use_listings_cache": False, "skip_instance_cache": True}
    if scheme == "s3":
        options["max_concurrency"] = 1  # each further stream holds a part in memory
        options["config_kwargs"] = {
            "retries": {"mode": "standard", "total_max_attempts": 2},
            "read_timeout": 60,
            # Ceph and older MinIO refuse the trailing checksums that botocore sends by default.
            "request_checksum_calculation": "when_required",
            "response_checksum_validation": "when_required",
        }
    elif scheme == "gs":
        # The zonal-bucket client would ask a gRPC service about every bucket first.
        os.environ.setdefault("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
        if os.environ.get("STORAGE_EMULATOR_HOST"):
            options["token"] = "anon"
    return fsspec.filesystem(scheme, **options)


@functools.cache
def _store(scheme: str, *_identity: object) -> RemoteStore:
    return RemoteStore(scheme)


def remote_store(url: str) -> RemoteStore:
    """One client for each process, service and set of credentials."""
    names = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_PROFILE")
    settings = map(os.environ.get, (*names, "STORAGE_EMULATOR_HOST"))
    return _store(urls.scheme(url), os.getpid(), *settings)
