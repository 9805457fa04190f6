"""Which stages wrote each part of `public/`, so that it never mixes two runs.

Private outputs lie under a hash of their settings. Public ones have fixed names, so a record
says whose they are, and receipts count only while that record agrees with the plan.
"""

from urllib.parse import quote, unquote

from teravox import storage, urls
from teravox.frozen import Frozen
from teravox.storage.local import sweep
from teravox_orchestrator.jobs.plan import Plan, PlannedStage
from teravox_orchestrator.runs.receipts import Receipts
from teravox_orchestrator.runs.state import read_optional

_DESCRIPTIONS = ("info", "zarr.json", ".zattrs")
"""Deleted first, so that a reader finds no volume rather than part of one."""


class _Record(Frozen):
    authors: tuple[str, ...]
    filled: bool = False


def _record_url(output: str, path: str) -> str:
    return f"{output}/work/authors/{quote(path, safe='').replace('%', '+')}"


def _keys(plan: Plan, path: str) -> tuple[str, ...]:
    return tuple(author.key for author in plan.authors(path))


def is_intact(plan: Plan, path: str) -> bool:
    """Whether what lies at `path` is this plan's, and nobody has deleted it."""
    record = read_optional(_record_url(plan.output, path), _Record)
    if record is None or record.authors != _keys(plan, path):
        return False
    return not record.filled or storage.exists(f"{plan.output}/public/{path}")


def claim(plan: Plan, stage: PlannedStage) -> None:
    """Take over each path of which `stage` is the first author."""
    for path in stage.publishes:
        authors = plan.authors(path)
        if authors[0].key != stage.key or is_intact(plan, path):
            continue
        # Nobody owns it while it is emptied, so a kill leaves no receipt that counts.
        storage.write_model(_record_url(plan.output, path), _Record(authors=()))
        storage.remove_file(f"{plan.output}/result.json")
        if not stage.incremental:
            _empty(plan.output, path)
        for author in authors:
            Receipts(plan.output, author.key).delete()
        storage.write_model(_record_url(plan.output, path), _Record(authors=_keys(plan, path)))


def tidy(plan: Plan, stage: PlannedStage) -> None:
    """After a stage: clear what killed workers left, and note what is now there."""
    for path in stage.publishes:
        url = f"{plan.output}/public/{path}"
        if urls.is_local(url):
            sweep(url, deep=True)
            sweep(urls.parent(url), deep=False)
        if plan.authors(path)[-1].key == stage.key:
            record = _Record(authors=_keys(plan, path), filled=storage.exists(url))
            storage.write_model(_record_url(plan.output, path), record)


def withdraw_orphans(plan: Plan) -> None:
    """Take down what an earlier plan published and this one does not."""
    wanted = {f"{path}/" for stage in plan.stages for path in stage.publishes}
    for entry in storage.list_folder(f"{plan.output}/work/authors"):
        path = unquote(urls.name(entry.url).replace("+", "%"))
        if not any(one.startswith(f"{path}/") or f"{path}/".startswith(one) for one in wanted):
            storage.write_model(entry.url, _Record(authors=()))
            _empty(plan.output, path)
            storage.remove_file(entry.url)


def _empty(output: str, path: str) -> None:
    url = f"{output}/public/{path}"
    if not urls.is_within(url, f"{output}/public"):
        raise ValueError(f"{path} does not lie in public/")
    if storage.is_folder(url):
        for name in _DESCRIPTIONS:
            storage.remove_file(f"{url}/{name}")
    storage.remove(url)
