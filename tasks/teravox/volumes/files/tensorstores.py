"""Opening the chunked volumes of other tools with tensorstore."""

import functools
import os
from typing import Any

import tensorstore as ts

from teravox import urls
from teravox.parallel import thread_count

_RETRIES = {"max_retries": 10, "initial_delay": "0.1s", "max_delay": "8s"}


def open_store(url: str, driver: str, **options: Any) -> Any:
    spec = {"driver": driver, "kvstore": _kvstore(url), **options}
    context = _context(thread_count(), os.environ.get("AWS_ACCESS_KEY_ID"))
    return ts.open(spec, read=True, context=context).result()


def _kvstore(url: str) -> dict[str, Any]:
    """tensorstore's spec of a folder, with the same endpoints as the rest of the storage."""
    scheme = urls.scheme(url)
    if scheme == "file":
        return {"driver": "file", "path": f"{url}/"}
    if scheme.startswith("http"):
        return {"driver": "http", "base_url": f"{url}/"}
    bucket, _, key = url.partition("://")[2].partition("/")
    spec: dict[str, Any] = {"driver": "gcs", "bucket": bucket, "path": f"{key}/".lstrip("/")}
    if scheme == "gs":
        if emulator := os.environ.get("STORAGE_EMULATOR_HOST"):
            os.environ.setdefault("TENSORSTORE_GCS_HTTP_URL", emulator)
            os.environ.setdefault("GOOGLE_AUTH_TOKEN_FOR_TESTING", "anonymous")
        return spec
    spec["driver"] = "s3"
    if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        spec |= {"endpoint": endpoint.rstrip("/"), "aws_region": region or "us-east-1"}
    return spec


@functools.cache
def _context(threads: int, access_key: str | None) -> Any:
    """tensorstore's resources: as many copying threads as the task may use, and no cache."""
    return ts.Context(
        {
            "data_copy_concurrency": {"limit": threads},
            "file_io_concurrency": {"limit": 2 * threads},
            # The default chain logs an error for each place in which it finds nothing.
            "aws_credentials": {"type": "environment" if access_key else "default"},
            "s3_request_retries": _RETRIES,
            "gcs_request_retries": _RETRIES,
            "http_request_retries": _RETRIES,
        }
    )


def cause_of(error: Exception) -> str:
    """tensorstore's message without its spec and source locations."""
    return str(error).partition(" [source locations")[0].partition(" [tensorstore_spec")[0]
