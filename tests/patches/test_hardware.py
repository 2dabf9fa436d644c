import threading

import pytest
import torch

from xspde.patches.hardware import side_by_side, torch_threads


def test_jobs_run_at_once_on_a_share_of_the_threads_and_keep_their_order():
    meeting, before = threading.Barrier(2, timeout=60), torch.get_num_threads()

    def work(item):
        meeting.wait()
        return item, torch.get_num_threads(), torch.is_grad_enabled()

    assert side_by_side(work, ["job-1", (sum, [1])], 5) == [("job-1", 2, False), ((sum, [1]), 2, False)]
    assert torch.get_num_threads() == before


def test_with_one_thread_the_jobs_stay_on_the_callers():
    with torch_threads(1):
        assert side_by_side(lambda _: threading.get_ident(), range(3)) == [threading.get_ident()] * 3


def test_a_jobs_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        side_by_side(lambda item: 1 / item, [1, 0], 2)
