"""Random sequences of runs, interruptions, edits and damage, among the user's own files.

A failure prints its sequence. To repeat it: pytest -m "" -k "[SEED]" with this file. Which
files are damaged also depends on their hashed names, so a repeat may take several tries.
"""

import pytest

from teravox.reporting import viewer
from tests.orchestrator.runs.sequences.sequence import Sequence

STEPS = 20
SEEDS = [*range(20), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(20, 500))]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_sequence_harms_a_users_file_or_shows_a_wrong_result(tmp_path, monkeypatch, seed):
    one_file = dict([viewer.client_files().popitem()])  # in place of 6 MB
    monkeypatch.setattr(viewer, "client_files", lambda: one_file)
    Sequence(tmp_path, seed, monkeypatch).play(STEPS)
