"""Worker containers on one host, as many as the backlog asks for."""

import hashlib
import os
from dataclasses import dataclass, field
from typing import Any

from teravox.errors import InputError
from teravox_orchestrator.queues import Queue

_PASSED_ON = ("AWS_", "STORAGE_EMULATOR_HOST", "TERAVOX_ALLOW")
_LABEL = "teravox.queue"
_MAX_CRASHES = 3


def container_engine() -> Any:
    """Connect to Docker, or Podman's socket, as `DOCKER_HOST` says."""
    try:
        import docker
    except ImportError:
        raise InputError('Containers need the docker package: pip install ".[docker]".') from None
    try:
        return docker.from_env()
    except docker.errors.DockerException as error:
        raise InputError(
            f"No container engine answers. Start one, or set DOCKER_HOST. {error}"
        ) from None


@dataclass
class Fleet:
    """Only ever starts workers. Each exits once the queue is empty, so no busy one is stopped."""

    engine: Any
    queue: Queue
    image: str
    most: int
    memory_bytes: int
    folders: tuple[str, ...] = ()
    """Shared with the workers, under the same paths."""
    _crashes: int = field(default=0, init=False)

    def check(self) -> None:
        if not self.engine.images.list(self.image):
            raise InputError(f"There is no image {self.image}. make image builds it.")

    def adjust(self) -> int:
        """Clear away workers that have ended, start what is wanted, and count them."""
        running = 0
        for container in self._containers():
            if container.status in ("exited", "dead", "stopped"):
                self._reap(container)
            else:
                running += 1
        wanted = min(self.most, self.queue.backlog().total)
        for _ in range(wanted - running):
            self._start()
        return max(running, wanted)

    def stop(self) -> None:
        """Stop the workers, which hand their tasks back."""
        for container in self._containers():
            container.stop(timeout=20)
            container.remove()

    @property
    def _mark(self) -> str:
        return hashlib.sha256(self.queue.url.encode()).hexdigest()[:16]

    def _containers(self) -> list[Any]:
        ours = {"label": f"{_LABEL}={self._mark}"}
        return list(self.engine.containers.list(all=True, filters=ours, ignore_removed=True))

    def _reap(self, container: Any) -> None:
        failed = container.attrs["State"]["ExitCode"] in (1, 2)  # and not stopped from outside
        said = container.logs(tail=5).decode(errors="replace") if failed else ""
        container.remove()
        self._crashes = self._crashes + 1 if failed else 0
        if self._crashes >= _MAX_CRASHES:
            raise OSError(f"Workers keep failing to start. The last one said:\n{said}")

    def _start(self) -> None:
        queue_folder = [self.queue.url[5:]] if self.queue.url.startswith("fq://") else []
        folders = [*queue_folder, *self.folders]
        self.engine.containers.run(
            self.image,
            ["worker", "--queue", self.queue.url, "--exit-when-idle"],
            detach=True,
            labels={_LABEL: self._mark},
            environment={k: v for k, v in os.environ.items() if k.startswith(_PASSED_ON)},
            network_mode="host",
            mem_limit=self.memory_bytes,
            volumes={folder: {"bind": folder, "mode": "rw"} for folder in folders},
            # What workers write into shared folders must belong to whoever owns them here.
            user=f"{os.getuid()}:{os.getgid()}" if folders else None,
        )
