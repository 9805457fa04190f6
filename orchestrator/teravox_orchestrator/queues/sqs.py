"""`sqs://`: Amazon SQS, or any service that speaks it (`AWS_ENDPOINT_URL_SQS`)."""

import functools
import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError, NoRegionError

from teravox.errors import InputError
from teravox.parallel import in_threads
from teravox.storage.backoff import with_backoff
from teravox_orchestrator.queues.messages import Message
from teravox_orchestrator.queues.protocol import Backlog, Lease

# SQS's own limits.
_BATCH = 10
_LONGEST_POLL_SECONDS = 20
_LONGEST_DELAY_SECONDS = 900

_ABSENT = ("AWS.SimpleQueueService.NonExistentQueue", "QueueDoesNotExist")
_LEASE_LOST = ("ReceiptHandleIsInvalid", "MessageNotInflight", "InvalidParameterValue")
_COUNTS = [f"ApproximateNumberOfMessages{kind}" for kind in ("", "NotVisible", "Delayed")]


class _Refused(OSError):
    def __init__(self, where: str, code: str, text: str) -> None:
        super().__init__(f"{where}: {code}: {text}")
        self.code = code


class _PartlySent(OSError):
    pass


class SqsQueue:
    def __init__(self, name: str) -> None:
        self.url = f"sqs://{name}"
        self._name = name
        if not re.fullmatch(r"[\w-]{1,80}", name):
            raise InputError(f"{self.url}: give the name of a standard queue, as in sqs://teravox.")
        retries = {"mode": "standard", "total_max_attempts": 8}
        try:
            self._client = boto3.Session().client(
                "sqs",
                region_name=os.environ.get("AWS_REGION"),
                config=Config(retries=retries, connect_timeout=10, read_timeout=40),
            )
        except NoRegionError:
            raise InputError(f"{self.url}: no region is set. Set AWS_DEFAULT_REGION.") from None
        address = self._find(name)
        if address is None:
            raise InputError(
                f"{self.url}: no such queue in {self._client.meta.region_name}. "
                "Create it (make deploy does), or set AWS_DEFAULT_REGION to its region."
            )
        self._address = address

    def _call(self, action: str, **arguments: Any) -> Any:
        try:
            return getattr(self._client, action)(**arguments)
        except NoCredentialsError:
            raise InputError(f"{self.url}: no credentials were found. Set AWS_PROFILE.") from None
        except ClientError as error:
            found = error.response["Error"]
            raise _Refused(self.url, found.get("Code", ""), found.get("Message", "")) from error
        except BotoCoreError as error:
            raise OSError(f"{self.url}: {error}") from error

    def _find(self, name: str) -> str | None:
        try:
            return str(self._call("get_queue_url", QueueName=name)["QueueUrl"])
        except _Refused as error:
            if error.code in _ABSENT:
                return None
            raise

    def _attributes(self, address: str, names: list[str]) -> dict[str, str]:
        found = self._call("get_queue_attributes", QueueUrl=address, AttributeNames=names)
        return dict(found.get("Attributes", {}))

    def send(self, messages: Iterable[Message], delay_seconds: int = 0) -> None:
        send = functools.partial(self._send_batch, min(delay_seconds, _LONGEST_DELAY_SECONDS))
        for _ in in_threads(send, _batches(messages), threads=8):
            pass

    def _send_batch(self, delay_seconds: int, messages: list[Message]) -> None:
        unsent = {str(i): message.model_dump_json() for i, message in enumerate(messages)}

        def send_the_rest() -> None:
            entries = [
                {"Id": number, "MessageBody": body, "DelaySeconds": delay_seconds}
                for number, body in unsent.items()
            ]
            # The call succeeds even when entries fail.
            result = self._call("send_message_batch", QueueUrl=self._address, Entries=entries)
            for sent in result.get("Successful", []):
                del unsent[sent["Id"]]
            if unsent:
                raise _PartlySent(f"{self.url} did not take a message: {result.get('Failed')}")

        with_backoff(send_the_rest, lambda error: isinstance(error, _PartlySent))

    def receive(self, lease_seconds: int, wait_seconds: float) -> Lease | None:
        result = self._call(
            "receive_message",
            QueueUrl=self._address,
            MaxNumberOfMessages=1,
            VisibilityTimeout=lease_seconds,
            WaitTimeSeconds=min(math.ceil(wait_seconds), _LONGEST_POLL_SECONDS),
        )
        leases = (Lease(one["Body"], one["ReceiptHandle"]) for one in result.get("Messages", []))
        return next(leases, None)

    def renew(self, lease: Lease, seconds: int) -> None:
        self._while_held("change_message_visibility", lease, VisibilityTimeout=seconds)

    def delete(self, lease: Lease) -> None:
        self._while_held("delete_message", lease)

    def _while_held(self, action: str, lease: Lease, **arguments: int) -> None:
        try:
            self._call(action, QueueUrl=self._address, ReceiptHandle=lease.handle, **arguments)
        except _Refused as error:
            if not error.code.endswith(_LEASE_LOST):
                raise

    @functools.cached_property
    def _dead_address(self) -> str | None:
        policy = self._attributes(self._address, ["RedrivePolicy"]).get("RedrivePolicy")
        if policy:
            return self._find(json.loads(policy)["deadLetterTargetArn"].rpartition(":")[2])
        with suppress(_Refused):
            return self._find(f"{self._name}-dead")
        return None

    def dead_letter(self, lease: Lease, reason: str) -> None:
        """Move a message to the dead letters. With no such queue, only the log keeps it."""
        if self._dead_address:
            why = {"reason": {"DataType": "String", "StringValue": ascii(reason)[1:-1][:1000]}}
            self._call(
                "send_message",
                QueueUrl=self._dead_address,
                MessageBody=lease.body,
                MessageAttributes=why,
            )
        self.delete(lease)

    def _counts(self, address: str) -> list[int]:
        found = self._attributes(address, _COUNTS)
        return [int(found.get(name, 0)) for name in _COUNTS]

    def count_dead_letters(self) -> int:
        return sum(self._counts(self._dead_address)) if self._dead_address else 0

    def backlog(self) -> Backlog:
        waiting, leased, delayed = self._counts(self._address)
        return Backlog(waiting, leased + delayed)

    def holds_tasks(self) -> bool:
        # Tasks are never delayed, and the steps of stalled jobs always are.
        waiting, leased, _ = self._counts(self._address)
        return waiting + leased > 1

    def purge(self) -> None:
        self._call("purge_queue", QueueUrl=self._address)


def _batches(messages: Iterable[Message]) -> Iterator[list[Message]]:
    rest = iter(messages)
    while batch := list(itertools.islice(rest, _BATCH)):
        yield batch
