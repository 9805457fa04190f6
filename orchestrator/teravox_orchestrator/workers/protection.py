"""Telling Amazon ECS that this worker is busy, so that scaling in takes an idle one instead."""

import json
import os
import time
import urllib.request

_MINUTES = 30


class ScaleInProtection:
    """Does nothing outside ECS, whose agent sets `ECS_AGENT_URI`."""

    def __init__(self) -> None:
        self._agent = os.environ.get("ECS_AGENT_URI")
        self._since: float | None = None

    def hold(self) -> None:
        """Call it often: it asks only when a third of the protection has run out."""
        if self._since is None or time.monotonic() - self._since > _MINUTES * 60 / 3:
            self._put({"ProtectionEnabled": True, "ExpiresInMinutes": _MINUTES})
            self._since = time.monotonic()

    def release(self) -> None:
        if self._since is not None:
            self._put({"ProtectionEnabled": False})
            self._since = None

    def _put(self, state: dict[str, int]) -> None:
        if not self._agent:
            return
        request = urllib.request.Request(
            f"{self._agent}/task-protection/v1/state",
            json.dumps(state).encode(),
            {"Content-Type": "application/json"},
            method="PUT",
        )
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=5) as response:
            result = json.load(response)
        if "protection" not in result:
            raise OSError(f"ECS did not change this worker's protection: {result}")
