"""What running a plan would do to an output, for the user to read first."""

from teravox.frozen import Frozen
from teravox_orchestrator.jobs.room import room_warning
from teravox_orchestrator.runs.audit import Audit

_UNSEEN = ("work/outcome.json", "public/v")
_MOST_NAMED = 12


class Changes(Frozen):
    """Paths are relative to the output."""

    stages: tuple[str, ...]
    """The titles of those that would run, in whole or in part."""
    core_hours: float
    """An estimate for just that work."""
    replaced: tuple[str, ...]
    """The parts of the earlier result that would give way to new ones."""
    taken_down: tuple[str, ...]
    """Those that the job no longer publishes."""
    from_other_input: bool
    """The earlier result came from files that the job no longer names, or that have changed."""
    repairs: dict[str, str]
    """What is wrong with each published file that would be remade."""
    remade: tuple[str, ...]
    """The stages that were done, and must run again because their intermediates are gone."""
    room_warning: str = ""
    """That the work is unlikely to fit the output's disk, if so."""

    def lines(self) -> list[str]:
        """Say in words what would be lost, repaired or done over."""
        lines = [f"{path} {fault}, and will be remade." for path, fault in self.repairs.items()]
        if len(lines) > _MOST_NAMED:
            lines[_MOST_NAMED:] = [f"So will {len(lines) - _MOST_NAMED:,} more files."]
        if self.remade:
            lines.append(
                f"Intermediates that are needed are gone, so these stages run again: "
                f"{', '.join(self.remade)}. The run takes about {self.core_hours:.3g} core-hours."
            )
        if self.replaced:
            lines.append(f"Will be taken down and replaced: {', '.join(self.replaced)}.")
        if self.taken_down:
            lines.append(f"Will be taken down for good: {', '.join(self.taken_down)}.")
        if self.from_other_input:
            lines.append(
                "The earlier result came from other input: files have changed, moved or left."
            )
        if self.room_warning:
            lines.append(f"Warning: {self.room_warning}")
        return lines


def changes_of(audit: Audit) -> Changes:
    todo = [(audit.plan.stages[number], redo) for number, redo in audit.todo.items()]
    replaced = tuple(path for path in audit.replaced if path not in _UNSEEN)
    taken_down = sorted(one.path for one in audit.orphans if one.files and one.path not in _UNSEEN)
    earlier = audit.inventory.published_plan() or next(iter(audit.inventory.plans), None)
    published = {stage.key for stage in earlier.stages} if earlier else set()
    return Changes(
        stages=tuple(stage.title for stage, _ in todo),
        core_hours=sum(stage.estimate.cpu_seconds * redo.share for stage, redo in todo) / 3600,
        replaced=replaced,
        taken_down=tuple(taken_down),
        from_other_input=bool(
            earlier
            and any(path.startswith("public/") for path in (*replaced, *taken_down))
            and earlier.fingerprints() - audit.plan.fingerprints()
        ),
        repairs=audit.faults,
        room_warning=room_warning(audit.output, audit.stages),
        remade=tuple(
            stage.title
            for stage, redo in todo
            if not (stage.parts or stage.items or stage.incremental)
            if redo.lost or (redo.so_far is None and stage.key in published and audit.faults)
        ),
    )
