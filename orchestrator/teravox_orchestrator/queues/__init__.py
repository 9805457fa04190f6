"""Queues by URL: `fq://folder` or `sqs://name`."""

from teravox import urls
from teravox.errors import InputError
from teravox_orchestrator.queues.protocol import Backlog, Lease, Queue

__all__ = ["Backlog", "Lease", "Queue", "open_queue"]


def open_queue(url: str) -> Queue:
    scheme, separator, place = url.partition("://")
    if separator and place and scheme.lower() == "fq":
        from teravox_orchestrator.queues.folder import FolderQueue

        return FolderQueue(urls.absolute(place))
    if separator and place and scheme.lower() == "sqs":
        from teravox_orchestrator.queues.sqs import SqsQueue

        return SqsQueue(place)
    raise InputError(f"--queue {url}: not a queue. Give sqs://name or fq://folder.")
