"""What somebody who reads the result may see, at any moment."""

import os

from teravox.storage import parts
from tests.orchestrator.runs.sequences.study import digest, files_under

_ENTRY_POINTS = {
    "public/index.html": ("public/report/", "public/v/"),
    "result.json": (),
    **{f"public/{name}/info": (f"public/{name}/",) for name in ("volume", "registered")},
    **{
        f"public/{name}.ome.zarr/zarr.json": (f"public/{name}.ome.zarr/",)
        for name in ("volume", "registered")
    },
}
"""Each with the folders that it leads to. They are switched together."""
_SLIDES = [{f"public/slides/{n}/ImageProperties.xml": (f"public/slides/{n}/",)} for n in "abc"]


class Reader:
    def __init__(self, study):
        self._study, self._output = study, str(study.output)
        self.harmed = set()
        """The files that the test has damaged, and no run has written since."""
        self.silent = set()
        """Those of them that only `verify` can find."""
        self.unnoticed = set()
        """Those that the current run cannot know of."""

    def note_harm(self, path, is_silent):
        self.harmed.add(path)
        self.unnoticed.add(path)
        (self.silent.add if is_silent else self.silent.discard)(path)

    def note_unrecorded(self):
        """Excuse a volume whose record is lost, since Teravox may not take that one down."""
        for path in _ENTRY_POINTS:
            if path.count("/") == 2 and not parts.record_of(self._output, os.path.dirname(path)):
                self.harmed.add(path)

    def note_repair(self, path):
        for paths in (self.harmed, self.silent, self.unnoticed):
            paths.discard(path)

    def _differences(self, result, paths):
        paths = (path for path in paths if path not in self.harmed)
        return [path for path in paths if digest(f"{self._output}/{path}") != result.get(path)]

    def require_one_result(self):
        """The entry points that are there belong to one result, as does all that they name."""
        for group in (_ENTRY_POINTS, *_SLIDES):
            there = [path for path in group if path not in self.harmed and self._is_planned(path)]
            named = tuple(folder for path in there for folder in group[path])
            wrong = []
            for result in reversed(self._study.results.values()):
                paths = (path for path in result if path.startswith(named))
                wrong.append(self._differences(result, there) or self._differences(result, paths))
                if not wrong[-1]:
                    break
            assert not wrong or not wrong[-1], f"a reader finds {there}; against each run: {wrong}"

    def _is_planned(self, path):
        """Say whether a file is there. No undisturbed run has the report of a failed slide."""
        if not os.path.exists(f"{self._output}/{path}"):
            return False
        with open(f"{self._output}/{path}", "rb") as file:
            return b"could not be converted" not in file.read()

    def wrong_files(self, result):
        """List what differs from a result, or is left of another, but for undetectable damage."""
        found = {*files_under(f"{self._output}/public")} - self._study.own.keys()
        paths = {os.path.relpath(path, self._output) for path in found} | result.keys()
        return [
            path
            for path in sorted(paths - self.unnoticed)
            if digest(f"{self._output}/{path}") != result.get(path)
        ]
