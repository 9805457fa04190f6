"""The rules that hold while stage code runs, whatever the field.

It writes only what is its own, and all of that is listed. What it reads of ours is checked against
those lists, and what it reads of the user's against the plan.
"""

import functools
import re
import threading
from collections.abc import Callable

from teravox import urls
from teravox.errors import DamagedError
from teravox.storage import journal, parts
from teravox.storage.checksums import Checksum
from teravox.storage.parts import is_inside
from teravox_orchestrator.jobs.plan import Plan, PlannedStage
from teravox_orchestrator.runs.receipts import Objects, Receipts
from teravox_orchestrator.runs.state import RunState

_MOST_KEPT_LISTS = 8
_LISTS: dict[str, Objects] = {}
"""What tasks have read of manifests and records, so that the next task need not."""
_LOCK = threading.RLock()


class RequestJournal(journal.Journal):
    def __init__(self, plan: Plan, plan_url: str, stage: PlannedStage | None) -> None:
        """`stage` is None for the switch, which may write any part."""
        self._plan, self._plan_url, self._stage = plan, plan_url, stage
        self._inside = f"{plan.output}/"
        self._keys, self._items = {one.key for one in plan.stages}, plan.items()
        self._opened: set[str] = set()
        self._fresh: set[str] = set()
        self._require_way = functools.cache(functools.partial(parts.require_way, plan.output))
        self.own: Callable[[], Objects] = dict
        """Lists what the stage itself wrote before this request."""
        self.written: Objects = {}
        self.damage: list[DamagedError] = []

    def path_of(self, url: str) -> str | None:
        """Return the path of an object that this plan's stages make, or None for any other."""
        if not url.startswith(self._inside):
            return None
        path = url.removeprefix(self._inside)
        is_result = any(is_inside(path, part) for part in self._plan.authors())
        return path if self._key_of(path) or self._item_of(path) or is_result else None

    def _key_of(self, path: str) -> str | None:
        found = re.match(r"work/(?:stages|receipts)/([^/]+)", path)
        return found[1] if found and found[1] in self._keys else None

    def _item_of(self, path: str) -> str | None:
        part = "/".join(path.split("/", 3)[:3])
        return part if part in self._items else None

    def opened(self, url: str) -> None:
        self._opened.add(url)

    def expected(self, url: str, found: Checksum | None = None) -> Checksum | None:
        path = url.removeprefix(self._inside)
        key, item = self._key_of(path), self._item_of(path)
        if path == url or not (key or item):
            return None
        if path in self.written:
            return self.written[path]
        if key and path.startswith("work/receipts/") and not path.endswith("/summary.json"):
            return None
        if self._stage and key == self._stage.key:
            return self._listed(self._stage.folder, path, found, self.own)
        if item:
            return (
                self._listed(item, path, found, lambda: self._files_of(item))
                if self._stage
                else None
            )
        return self._listed(f"{key}", path, found, lambda: self._objects_of(f"{key}"))

    def _listed(
        self, name: str, path: str, found: Checksum | None, read: Callable[[], Objects]
    ) -> Checksum | None:
        """Look a path up, and read the list anew before an object is blamed or let through."""
        name = self._inside + name
        with _LOCK:
            known = _LISTS.get(name, {}).get(path)
            is_doubted = known is None or (found is not None and known.fault(found))
            if name not in _LISTS or (is_doubted and name not in self._fresh):
                with journal.kept(journal.Journal()):
                    listed = read()
                _LISTS.pop(name, None)
                _LISTS[name] = listed
                self._fresh.add(name)
                for oldest in [*_LISTS][:-_MOST_KEPT_LISTS]:
                    del _LISTS[oldest]
            return _LISTS[name].get(path)

    def _objects_of(self, key: str) -> Objects:
        receipts = Receipts(self._plan.output, key)
        if (manifest := receipts.manifest()) is None:
            self.damaged(error := DamagedError(receipts.manifest_url, "is missing or damaged"))
            raise error
        return manifest.objects

    def _files_of(self, part: str) -> Objects:
        record = parts.record_of(self._plan.output, part)
        return record.files if record else {}

    def damaged(self, error: DamagedError) -> None:
        self.damage.append(error)

    def will_write(self, url: str) -> None:
        if (path := url.removeprefix(self._inside)) == url:
            return
        if ".." in path.split("/") or not (self._is_listed(path) or self._is_switched(path)):
            raise RuntimeError(f"{url} is not among what this stage says that it writes")
        self._require_way(urls.parent(path))
        if path.startswith("public/") and self._is_listed(path) and not path.endswith(".shard"):
            self._require_current()  # An export's names are the same for a newer plan.

    def _is_listed(self, path: str) -> bool:
        """Say whether a path is one of those that the stage's receipts account for."""
        if (stage := self._stage) is None:
            return False
        if self._key_of(path) == stage.key or path in self._records:
            return True
        return any(re.fullmatch(pattern, path) for pattern in self._patterns)

    def _is_switched(self, path: str) -> bool:
        """Say whether a path is one of those that the records of parts account for."""
        if is_inside(path, parts.RECORDS):
            return True
        return self._stage is None or self._item_of(path) in self._stage.items

    @functools.cached_property
    def _records(self) -> set[str]:
        return {*map(parts.record_path, self._stage.items if self._stage else ())}

    @functools.cached_property
    def _patterns(self) -> list[str]:
        own = {*self._stage.parts} if self._stage else set()
        return [one.pattern for one in self._plan.stages if one.pattern and own & {*one.parts}]

    def wrote(self, url: str, checksum: Checksum) -> None:
        path = url.removeprefix(self._inside)
        if path != url and self._is_listed(path):
            self.written[path] = checksum

    def check_inputs(self) -> None:
        self._plan.inputs.check([*self._opened])

    def checkpoint(self) -> None:
        self.check_inputs()
        if self.damage:
            raise self.damage[0]
        self._require_current()

    def _require_current(self) -> None:
        if not RunState(self._plan.output).still_wants(self._plan_url, even_if_ended=True):
            raise RuntimeError("another plan has taken this one's place")

    def late_inputs(self) -> list[str]:
        return self._plan.inputs.late(self._plan.output)
