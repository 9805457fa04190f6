"""The last stage of every job: the report, the viewer and `result.json`."""

import functools
import hashlib
import os
import re
from collections.abc import Iterable
from typing import ClassVar
from urllib.parse import quote

from teravox import storage, urls
from teravox.checks import Check, Verdict, verdict
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.reporting import report, viewer
from teravox.stage import Estimate, Stage
from teravox.storage import journal
from teravox.summary import Figure, Section, Summary, abbreviated

LOCAL_PORT = 8417
"""Where `teravox view` serves a folder, so that stored links to a local result open."""


class Part(Frozen):
    folder: str
    summary: str
    has_checks: bool = False


def merged_part(output: str, keys: Iterable[str]) -> Part:
    """Say where one summary stands for stages whose own the first release's `clean` deleted."""
    digest = hashlib.sha256(" ".join(sorted(keys)).encode()).hexdigest()[:16]
    folder = f"{output}/work/receipts/merged-{digest}"
    return Part(folder=folder, summary=f"{folder}/summary.json")


class Outcome(Frozen):
    """All that a job has to show, as the portal and `teravox view` read it."""

    format_version: int = 1
    summary: Summary
    address: str | None
    """Where browsers find `public/`; None for a folder that only `teravox view` serves."""
    verdict: Verdict | None = None


def read_outcome(output: str) -> Outcome:
    try:
        if storage.exists(f"{output}/result.json"):
            outcome = storage.read_model(f"{output}/work/outcome.json", Outcome)
            if outcome.format_version > 1:
                raise InputError(f"{output} was made by a later Teravox. Upgrade to open it.")
            return outcome
    except FileNotFoundError:
        pass
    raise InputError(f"{output} holds no finished result. teravox status says how far it is.")


def public_address(output: str, base_url: str | None) -> str | None:
    if base_url or urls.is_local(output):
        return base_url
    bucket, _, key = f"{output}/public".partition("://")[2].partition("/")
    if urls.scheme(output) == "gs":
        host = os.environ.get("STORAGE_EMULATOR_HOST") or "https://storage.googleapis.com"
    elif endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        host = endpoint
    elif "." in bucket:  # Amazon's certificate covers only one label
        host = f"https://s3.{os.environ.get('AWS_DEFAULT_REGION', 'us-east-1')}.amazonaws.com"
    else:
        return f"https://{bucket}.s3.amazonaws.com/{quote(key)}"
    return f"{host.rstrip('/')}/{bucket}/{quote(key)}"


class Finish(Stage):
    kind: ClassVar[str] = "reporting.finish"

    parts: tuple[Part, ...]
    address: str | None
    warnings: tuple[str, ...] = ()
    is_checked: bool = False
    """False in a plan of the first release, whose finished stages made no checks."""

    @property
    def publishes(self) -> tuple[str, ...]:
        return ("index.html", "report", "v")

    @property
    def parts_outside(self) -> tuple[str, ...]:
        return ("work/outcome.json", "result.json")

    @property
    def reads(self) -> tuple[str, ...]:
        """None: the engine keeps every summary, and its figures, for the last stage."""
        return ()

    def estimate(self) -> Estimate:
        return Estimate(cpu_seconds=1, written_bytes=6 * 10**6, reads=len(self.parts), writes=30)

    def run(self, index: int) -> None:
        merged = merged_part(self.output, [urls.name(part.folder) for part in self.parts])
        parts = [merged] if storage.exists(merged.summary) else self.parts
        own = Summary(warnings=(*_of_late_inputs(), *self.warnings))
        summaries = {part: self._summary_of(number, part) for number, part in enumerate(parts)}
        summary = report.merged([own, *summaries.values()])
        if summary.views:
            for name, path in viewer.client_files().items():
                storage.copy(str(path), self.public(f"{viewer.CLIENT}/{name}"))
            storage.write(self.public(f"{viewer.CLIENT}/index.html"), viewer.client_page().encode())
        is_complete = all(summaries[part].checks for part in parts if part.has_checks)
        judged = verdict(summary.checks, self.is_checked and is_complete)
        storage.write(self.public("index.html"), report.page(_public(summary), judged).encode())
        outcome = Outcome(summary=summary, address=self.address, verdict=judged)
        storage.write_model(self.staged("work/outcome.json"), outcome)
        links = report.links(summary, self.address or f"http://127.0.0.1:{LOCAL_PORT}")
        checks = [check.under("public").model_dump() for check in summary.checks]
        result = {"format_version": 1, "verdict": judged, "checks": checks, **summary.result}
        result |= {"warnings": summary.warnings, "links": links}
        storage.write_json(self.staged("result.json"), result)

    def _summary_of(self, number: int, part: Part) -> Summary:
        """Read a stage's summary, and publish its pictures."""

        @functools.cache
        def published(file: str) -> str:
            # A folder's hash covers the user's paths, so public names do without it.
            path = f"report/{number}-{file.replace('/', '-')}"
            storage.copy(f"{part.folder}/{file}", self.public(path))
            return path

        def with_figures(section: Section) -> Section:
            parts = (
                Figure(file=quote(published(one.file)), caption=one.caption)
                if isinstance(one, Figure)
                else one
                for one in section.parts
            )
            return Section(title=section.title, parts=tuple(parts))

        summary = storage.read_model(part.summary, Summary)
        sections = tuple(map(with_figures, summary.sections))
        checks = tuple(
            one.showing(published(one.picture), one.caption) if one.picture else one
            for one in summary.checks
        )
        return summary.model_copy(update={"sections": sections, "checks": checks})


def _public(summary: Summary) -> Summary:
    """Take the user's paths out of the messages, for the public page."""

    def shown(check: Check) -> Check:
        texts = {
            key: without_paths(getattr(check, key)) for key in ("finding", "advice", "caption")
        }
        return check.model_copy(update=texts | {"picture": check.picture and quote(check.picture)})

    warnings, checks = map(without_paths, summary.warnings), map(shown, summary.checks)
    return summary.model_copy(update={"warnings": tuple(warnings), "checks": tuple(checks)})


def _of_late_inputs() -> list[str]:
    late = journal.current().late_inputs()
    named = abbreviated(late)
    return [
        f"Input arrived after the job was planned, and is not in this result: {named}. "
        "Run the job again to include it."
    ] * bool(late)


def without_paths(text: str) -> str:
    """A warning may name a file, but the public page gives only the last part of its path."""
    folder = r"(?:(?!\.\w{1,5}[\s),;])[^/\n:])+/"  # with spaces, but no end of a file's name
    return re.sub(rf"(?<![^\s(\"'])(?:s3://|gs://|/(?!\s))(?:{folder})+(?=\S)", "", text)
