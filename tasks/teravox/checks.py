"""What a job tests its own result against, and the verdict that follows.

A check measures a property that every right result has. A stage returns its checks in its
`Summary`. They are published, so they must name no person, key or local path.
"""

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
    """The evidence: a PNG or SVG file in the stage's folder."""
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


def verdict(checks: Iterable[Check]) -> Verdict:
    return "doubtful" if any(check.failed for check in checks) else "passed"


def _rounded(value: float) -> float | None:
    """Round to four digits. JSON has no infinity and no NaN."""
    return float(f"{value:.4g}") if abs(value) < float("inf") else None
