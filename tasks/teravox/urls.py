"""Locations as plain strings: an absolute path, or `s3://`, `gs://` or `http(s)://` and a key."""

import os
import posixpath
import re
from urllib.parse import unquote, urlsplit

from teravox.errors import InputError

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://")
_REMOTE = ("s3", "gs", "http", "https")


def scheme(url: str) -> str:
    """`s3`, `gs`, `http`, `https`, or `file` for a path."""
    found = _SCHEME.match(url)
    return found[1].lower() if found else "file"


def is_local(url: str) -> bool:
    return scheme(url) == "file"


def absolute(path: str | os.PathLike[str], base: str | None = None) -> str:
    """The one spelling of a location, with no `..` and no slash at its end.

    A relative path starts at `base`, or else at the working directory.
    """
    text = os.fspath(path)
    if not text.strip():
        raise InputError("A path is empty. Give a file, a folder, s3://… or gs://….")
    if text.lower().startswith("file://"):
        text = unquote(urlsplit(text).path)
    if is_local(text):
        text = os.path.expanduser(text)
        if base is None or os.path.isabs(text):
            return os.path.abspath(text)
        return absolute(f"{base}/{text}")
    if scheme(text) not in _REMOTE:
        raise InputError(f"{text}: unknown kind of address. Give a path, s3://… or gs://….")
    host, _, key = text.partition("://")[2].partition("/")
    if not host:
        raise InputError(f"{text}: no bucket is named. Write {scheme(text)}://bucket/folder.")
    return f"{scheme(text)}://{host}/{posixpath.normpath('/' + key).strip('/')}".rstrip("/")


def join(url: str, *parts: str) -> str:
    return "/".join([url.rstrip("/"), *(part.strip("/") for part in parts)])


def name(url: str) -> str:
    """The last part: a file's name with its suffix."""
    return url.rstrip("/").rpartition("/")[2]


def stem(url: str) -> str:
    """Return the name without its last suffix."""
    return name(url).rpartition(".")[0] or name(url)


def is_hidden(url: str) -> bool:
    return name(url).startswith(".")


def parent(url: str) -> str:
    return url.rstrip("/").rpartition("/")[0] or "/"


def is_within(url: str, folder: str) -> bool:
    return f"{absolute(url)}/".startswith(absolute(folder).rstrip("/") + "/")


def is_in_public(url: str) -> bool:
    """Whether it lies in a bucket under a folder called `public`, which strangers may read."""
    return not is_local(url) and "public" in url.split("/")[3:]


def natural_order(url: str) -> tuple[list[str | int], str]:
    """A sort key under which `img_2` comes before `IMG_10`."""
    runs = re.split(r"(\d+)", url.casefold())
    return [int(run) if i % 2 else run for i, run in enumerate(runs)], url
