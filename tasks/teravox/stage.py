"""The task vocabulary: a plan is a list of stages, and a stage is a lazy grid of tasks.

The engine calls `begin`, then `run` for every index on any worker, then `finish`. Any of these
calls may be cut short, repeated, or made twice at once, and must leave the same bytes.
"""

import hashlib
import json
import re
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import Field, WrapSerializer

from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.summary import Summary

WORKER_BYTES = 400 * 10**6
"""What a worker holds before its task allocates anything: Python, libraries and kernels."""

STAGED = "staged"
"""In a stage's folder: `staged-<path>` is its file for that path of the output.

No folder in `work/` may be named `public`, since a bucket's policy shares every such folder.
"""

SCRATCH = "scratch"
"""In a stage's folder: what one attempt at a task moves away or deletes before it ends."""

KINDS: dict[str, type["Stage"]] = {}
"""Every stage class that has been imported, by its `kind`."""

T = TypeVar("T")
_OMITTED = "\0omitted"
Unkeyed = Annotated[T, WrapSerializer(lambda v, dump, info: _OMITTED if info.context else dump(v))]
"""A field, at any depth of a stage, that decides none of its bytes: an estimate or a message."""


class Estimate(Frozen):
    """What a stage will take, known before any of the plan has run."""

    tasks: int = 1
    memory_bytes: int = 0
    """The peak of the largest task, without `WORKER_BYTES`."""
    cpu_seconds: float = 0.0
    """Of all tasks together, as are the figures below, on one core of an AMD EPYC."""
    read_bytes: int = 0
    written_bytes: int = 0
    reads: int = 0
    """Requests to the store."""
    writes: int = 0


class Stage(Frozen):
    """A step of a job. Its fields are all that its output depends on.

    Name an earlier stage's output by its `folder`, and add a `storage.fingerprint` of any file of
    the user's. The key then changes exactly when the stage has to run again. A default is left out
    of the key, so a new field needs one that keeps the old behaviour, and none may ever change.
    """

    kind: ClassVar[str]
    """`<field>.<name>`, where importing `teravox.<field>.stages` defines the class."""
    title_format: ClassVar[str] = ""
    """The `title`, with fields in braces. By default it is the name in `kind`."""
    revision: ClassVar[int] = 1
    """Raise it when the same fields come to give other bytes."""
    resumes_earlier: ClassVar[bool] = False
    """It can finish a stored plan of any earlier revision, whose fields and files it reads."""
    has_checks: ClassVar[bool] = False
    """It always returns checks, so a job that reuses a summary with none has not passed."""
    kept: ClassVar[bool] = False
    """The folder is small and is needed after the job, so `teravox clean` leaves it."""
    fails_alone: ClassVar[bool] = False
    """A failed task does not stop the job; `finish` and later stages go on without its output."""
    incremental: ClassVar[bool] = False
    """Its tasks skip what is already published, so all of them run whenever it is needed."""

    output: str
    """The URL that holds `work/` and `public/`."""
    stored_key: str | None = Field(None, exclude=True, repr=False)
    """The key under which a stored plan has this stage, whichever release wrote it."""
    tag: str = Field("", exclude=True, repr=False)
    """The end of its scale keys: part of its key, or nothing for a stage of the first release."""
    warnings: Unkeyed[tuple[str, ...]] = ()
    """What planning found about the input, for the report."""

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    @property
    def title(self) -> str:
        """The name that progress and plans show."""
        template = self.title_format or self.kind.partition(".")[2].replace("_", " ")
        return template.format_map(vars(self))

    @property
    def key(self) -> str:
        """A hash of what decides the bytes, by stored names, wherever the output lies."""
        if self.stored_key:
            return self.stored_key
        dump = self.model_dump_json(exclude={"output"}, exclude_defaults=True, context=True)
        keyed = json.loads(dump, object_hook=lambda o: {k: o[k] for k in o if o[k] != _OMITTED})
        fields = json.dumps(keyed, sort_keys=True)
        fields = fields.replace(json.dumps(f"{self.output}/work/")[:-1], '"work/')
        digest = hashlib.sha256(f"{self.revision}:{fields}".encode()).hexdigest()
        return f"{self.kind}-{digest[:16]}"

    @property
    def folder(self) -> str:
        """The URL under which the stage keeps its private output."""
        return f"{self.output}/work/stages/{self.key}"

    @property
    def summary_url(self) -> str:
        """Where the engine keeps what `finish` returned."""
        return f"{self.output}/work/receipts/{self.key}/summary.json"

    @property
    def reads(self) -> tuple[str, ...]:
        """The keys of the stages whose folders it needs: by default, all that its fields name."""
        return tuple(
            dict.fromkeys(re.findall(r"/work/stages/([\w.]+-\w+)", self.model_dump_json()))
        )

    def staged(self, path: str) -> str:
        """Return where to write a path of the output, which the job's last step puts in place.

        A stage that is run by hand, outside a plan, writes straight there.
        """
        return f"{self.folder}/{STAGED}-{path}" if self.stored_key else f"{self.output}/{path}"

    def public(self, path: str) -> str:
        """Return where to write a file or folder of `public/`."""
        return self.staged(f"public/{path}")

    def live(self, path: str) -> str:
        """Return the URL of a path in `public/` itself, for what is too large to stage."""
        return f"{self.output}/public/{path}"

    @property
    def publishes(self) -> tuple[str, ...]:
        """The files and folders of `public/` that the stage writes into; no two may nest."""
        return ()

    @property
    def parts_outside(self) -> tuple[str, ...]:
        """What it stages for outside `public/`, relative to the output."""
        return ()

    @property
    def in_place(self) -> str:
        """A regular expression for the `live` files in its one part, where `{tag}` is `tag`.

        Another stage's files that match it are taken down before this one begins.
        """
        return ""

    @property
    def items(self) -> dict[str, str]:
        """The parts that its tasks replace one by one, such as slides, with any known author."""
        return {}

    @abstractmethod
    def estimate(self) -> Estimate:
        """Estimate the work from the fields alone, without reading anything."""

    def begin(self) -> int:
        """Prepare what the tasks share, in seconds, and count them. Earlier stages are done."""
        return self.estimate().tasks

    @abstractmethod
    def run(self, index: int) -> None:
        """Do one task. It owns whole objects and writes each atomically."""

    def finish(self) -> Summary:
        """Complete the output, in seconds, once all tasks are done."""
        return Summary()


S = TypeVar("S", bound=Stage)


@dataclass
class Draft:
    """A plan in the making, to which each field adds its stages."""

    output: str
    memory_bytes: int
    """What one worker may hold in all."""
    stages: list[Stage] = field(default_factory=list)

    @property
    def task_bytes(self) -> int:
        """What one task may allocate."""
        return self.memory_bytes - WORKER_BYTES

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(text for stage in self.stages for text in stage.warnings)

    def add(self, stage: S, purpose: str = "") -> S:
        """Add a stage unless it is there. With a `purpose`, `require` its memory first."""
        if purpose:
            self.require(stage.estimate().memory_bytes, purpose)
        if all(stage.key != other.key for other in self.stages):
            self.stages.append(stage)
        return stage

    def require(self, task_bytes: int, purpose: str) -> None:
        """Refuse the job if even the smallest task for `purpose` would not fit a worker."""
        if task_bytes > self.task_bytes:
            needed_gb = -(-(task_bytes + WORKER_BYTES) // 10**8) / 10
            raise InputError(
                f"{purpose} needs {needed_gb:g} GB in one worker, which has "
                f"{self.memory_bytes / 1e9:.3g} GB. Give --memory {needed_gb:g}GB or more."
            )
