"""What a job tests its own result against, and the verdict that follows.

A check measures a property that every right result has. A stage returns its checks in its
`Summary`. They are published, so they must name no person, key or local path.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Literal

from teravox.frozen import Frozen

Verdict = Literal["passed", "doubtful"]


class Check(Frozen):
    name: str
    """A few words in lower case that stay the same in later releases, such as "opposite views"."""
    status: Literal["passed", "failed", "note", "not applicable"]
    """A note is a figure with no limit, or a repair that worked."""
    finding: str
    """What was measured and where, or why it cannot be, in whole sentences."""
    value: float | None = None
    limit: float | None = None
    unit: str = ""
    advice: str = ""
    """Of a failed check: the likely cause, and the job key that cures it."""
    picture: str | None = None
    """The evidence: a PNG, JPEG or SVG file in the stage's folder."""
    caption: str = ""

    @classmethod
    def at_most(
        cls, name: str, value: float, limit: float, unit: str, finding: str, advice: str
    ) -> "Check":
        """Hold a value to a limit. One that is not a number fails."""
        holds = bool(value <= limit)
        return cls(
            name=name,
            status="passed" if holds else "failed",
            finding=finding,
            value=_rounded(value),
            limit=_rounded(limit),
            unit=unit,
            advice="" if holds else advice,
        )

    @classmethod
    def at_least(
        cls, name: str, value: float, limit: float, unit: str, finding: str, advice: str
    ) -> "Check":
        """Hold a value to a lower limit. One that is not a number fails."""
        negated = cls.at_most(name, -value, -limit, unit, finding, advice)
        return negated.model_copy(update={"value": _rounded(value), "limit": _rounded(limit)})

    @classmethod
    def note(cls, name: str, finding: str, value: float | None = None, unit: str = "") -> "Check":
        shown = None if value is None else _rounded(value)
        return cls(name=name, status="note", finding=finding, value=shown, unit=unit)

    @classmethod
    def not_applicable(cls, name: str, reason: str) -> "Check":
        return cls(name=name, status="not applicable", finding=reason)

    @property
    def failed(self) -> bool:
        return self.status == "failed"

    def showing(self, picture: str, caption: str) -> "Check":
        return self.model_copy(update={"picture": picture, "caption": caption})

    def under(self, folder: str) -> "Check":
        """Put a folder before the picture's name."""
        return self.showing(f"{folder}/{self.picture}", self.caption) if self.picture else self


def verdict(checks: Iterable[Check], is_complete: bool = True) -> Verdict | None:
    """Judge a result. One with no checks, or with some still to come, has not passed."""
    failed = [check.failed for check in checks]
    return "doubtful" if any(failed) else "passed" if failed and is_complete else None


def failed_names(checks: Iterable[Check]) -> str:
    return ", ".join(dict.fromkeys(check.name for check in checks if check.failed))


def tally(checks: Iterable[Check]) -> str:
    """Count the checks in words, as in "1 check failed, 4 passed, 2 not applicable"."""
    found = Counter(check.status for check in checks)
    counts = [(found[one], one) for one in ("failed", "passed", "not applicable") if found[one]]
    words = [f"{count} {status}" for count, status in counts]
    if counts:
        words[0] = words[0].replace(" ", " check " if counts[0][0] == 1 else " checks ", 1)
    return ", ".join(
        words + [f"{found['note']} note{'s' * (found['note'] > 1)}"] * ("note" in found)
    )


def merged_checks(stages: Iterable[Iterable[Check]]) -> tuple[Check, ...]:
    """Join the checks of stages that are given in the order of the plan.

    A later stage's checks supersede earlier ones of their name, unless they do not apply or would
    hide a failure. One stage may return several checks of one name.
    """

    def rank(checks: list[Check]) -> int:
        return max({"failed": 2, "not applicable": 0}.get(one.status, 1) for one in checks)

    kept: dict[str, list[Check]] = {}
    for checks in stages:
        named: dict[str, list[Check]] = {}
        for check in checks:
            named.setdefault(check.name, []).append(check)
        kept |= {name: new for name, new in named.items() if rank(new) >= rank(kept.get(name, new))}
    return tuple(check for checks in kept.values() for check in checks)


def _rounded(value: float) -> float | None:
    """Round to four digits. JSON has no infinity and no NaN."""
    return float(f"{value:.4g}") if abs(value) < float("inf") else None
