"""A folder of `public/` with one subfolder a slide, each kept for as long as its recipe holds."""

import hashlib
import json
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import ValidationError

from teravox import storage, urls
from teravox.frozen import Frozen
from teravox.slides.records import SlideRecord


class Receipt(Frozen):
    format_version: Literal[1] = 1
    recipe: str
    slide: SlideRecord | None = None
    """Absent until the folder is whole."""
    notes: tuple[str, ...] = ()


def recipe_of(*ingredients: Any) -> str:
    return hashlib.sha256(json.dumps(ingredients).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Shelf:
    output: str
    path: str
    seal: str
    """The file of each subfolder that is written last, and removed first."""

    def folder(self, name: str) -> str:
        return f"{self.output}/public/{self.path}/{name}"

    def current(self, name: str, recipe: str) -> Receipt | None:
        """The receipt, if the folder is whole and was made to this recipe."""
        receipt = self._receipt(name)
        if receipt is None or receipt.recipe != recipe or receipt.slide is None:
            return None
        return receipt if storage.exists(f"{self.folder(name)}/{self.seal}") else None

    def claim(self, name: str, recipe: str) -> None:
        """Clear what another recipe left. A twin of this task sees the claim and clears nothing."""
        receipt = self._receipt(name)
        if receipt is None or receipt.recipe != recipe:
            self.withdraw(name)
            self.note(name, Receipt(recipe=recipe))

    def note(self, name: str, receipt: Receipt) -> None:
        storage.write_model(self._receipt_url(name), receipt)

    def withdraw(self, name: str) -> None:
        storage.remove_file(self._receipt_url(name))
        storage.remove_file(f"{self.folder(name)}/{self.seal}")
        storage.remove(self.folder(name))

    def keep_only(self, names: Collection[str]) -> None:
        for entry in storage.list_folder(f"{self.output}/public/{self.path}"):
            if urls.name(entry.url) not in names:
                self.withdraw(urls.name(entry.url))

    def _receipt_url(self, name: str) -> str:
        return f"{self.output}/work/slides/{self.path}/{name}.json"

    def _receipt(self, name: str) -> Receipt | None:
        try:
            return storage.read_model(self._receipt_url(name), Receipt)
        except (FileNotFoundError, ValidationError):  # of another version: do the work again
            return None
