"""One suite that both queues pass, and what is peculiar to each."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from teravox.errors import InputError
from teravox_orchestrator.queues import Backlog, open_queue
from teravox_orchestrator.queues.messages import Step, Task, parse_message

WHERE = {"plan": f"/out/work/plans/{'0' * 16}.json", "run": "1" * 16, "stage": 0}


def tasks(count):
    return [Task(**WHERE, index=index) for index in range(count)]


def drain(queue):
    found = []
    while lease := queue.receive(60, 0):
        found.append(parse_message(lease.body).index)
        queue.delete(lease)
    return found


def test_each_message_goes_to_one_of_several_workers(queue):
    queue.send(iter(tasks(57)))
    assert queue.backlog() == Backlog(waiting=57, held=0)
    with ThreadPoolExecutor(3) as pool:
        found = [index for share in pool.map(drain, [queue] * 3) for index in share]
    assert sorted(found + drain(queue)) == list(range(57))
    assert queue.backlog().total == 0


def test_a_lease_hides_a_message_until_it_runs_out(queue):
    queue.send(tasks(1))
    first = queue.receive(2, 0)
    assert queue.backlog() == Backlog(waiting=0, held=1)
    assert queue.receive(60, 10).body == first.body


def test_a_renewed_lease_lasts_and_one_handed_back_does_not(queue):
    queue.send(tasks(1))
    lease = queue.receive(2, 0)
    queue.renew(lease, 60)
    assert queue.receive(60, 4) is None
    queue.renew(lease, 0)
    assert queue.receive(60, 1).body == lease.body


def test_a_lease_on_a_deleted_message_can_be_renewed_and_deleted_without_error(queue):
    queue.send(tasks(1))
    queue.delete(lease := queue.receive(60, 0))
    queue.renew(lease, 0)
    queue.delete(lease)
    assert queue.backlog().total == 0


def test_a_delayed_message_waits(queue):
    sent_at = time.monotonic()
    queue.send(tasks(1), delay_seconds=3)
    assert queue.receive(60, 15)
    assert time.monotonic() - sent_at >= 2


def test_the_steps_of_waiting_jobs_are_not_taken_for_tasks(queue):
    queue.send([Step(**WHERE)], delay_seconds=60)
    queue.send([Step(**WHERE)])
    assert queue.receive(60, 0)
    assert not queue.holds_tasks()
    queue.send(tasks(1))
    assert queue.holds_tasks()
    assert queue.receive(60, 0)
    assert queue.holds_tasks()


def test_a_message_set_aside_is_kept_and_never_returns(queue):
    queue.send(tasks(1))
    queue.dead_letter(queue.receive(1, 0), "it smells of Schädel\0")
    assert (queue.backlog().total, queue.count_dead_letters()) == (0, 1)


def test_a_purge_empties_the_queue(queue):
    queue.send(tasks(3))
    queue.purge()
    assert queue.backlog().total == 0


def test_task_queue_itself_reads_the_folder(fq_url):
    from taskqueue import TaskQueue

    open_queue(fq_url).send(tasks(3))
    assert TaskQueue(fq_url).enqueued == 3


@pytest.mark.parametrize(
    ("name", "content"),
    [("notes.txt", "{}"), (f"0--{'a' * 36}.json", "{"), (f"0--{'b' * 36}.json", '{"id": "../x"}')],
)
def test_a_stray_file_does_not_block_the_folder(fq_url, tmp_path, name, content):
    queue = open_queue(fq_url)
    (tmp_path / "queue" / "queue" / name).write_text(content)
    assert queue.receive(60, 0) is None
    assert (queue.backlog().total, queue.count_dead_letters()) == (0, 1)


@pytest.mark.service
def test_entries_that_sqs_fails_in_a_batch_are_sent_again(sqs_url):
    queue = open_queue(sqs_url)
    send_batch = queue._client.send_message_batch

    def drop_some(Entries, **rest):
        result = send_batch(Entries=Entries[:4], **rest)
        return result | {"Failed": [{"Id": one["Id"], "SenderFault": False} for one in Entries[4:]]}

    queue._client.send_message_batch = drop_some
    queue.send(tasks(12))
    assert sorted(drain(queue)) == list(range(12))


@pytest.mark.service
@pytest.mark.parametrize("url", ["sqs://absent", "sqs://a/b", "amqp://x", "queue"])
def test_a_queue_that_cannot_be_used_is_refused_by_name(sqs_url, url):
    with pytest.raises(InputError, match=url):
        open_queue(url)
