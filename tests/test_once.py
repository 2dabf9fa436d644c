import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pytest
from solvers.problems import patch, solver_of

from xspde.fitting.weights import pretrained
from xspde.once import once
from xspde.patches.hardware import side_by_side
from xspde.solvers.exact import System
from xspde.solvers.neural import Trust


@dataclass(frozen=True)
class Lazy:
    work: object

    @once
    def value(self):
        return self.work()


def values_of(*objects):
    with ThreadPoolExecutor(len(objects)) as pool:
        return list(pool.map(lambda lazy: lazy.value, objects))


def test_the_threads_of_one_object_share_one_result():
    meeting = threading.Barrier(2)

    def work():
        with pytest.raises(threading.BrokenBarrierError):
            meeting.wait(0.2)
        return object()

    first, second = values_of(*[Lazy(work)] * 2)
    assert first is second


def test_the_threads_of_two_objects_do_not_wait_for_one_another():
    meeting = threading.Barrier(2, timeout=30)
    assert sorted(values_of(Lazy(meeting.wait), Lazy(meeting.wait))) == [0, 1]


def test_a_failure_is_not_kept_and_a_value_survives_pickling():
    lazy = Lazy([].pop)
    with pytest.raises(IndexError):
        _ = lazy.value
    lazy.work.__self__.append(3)
    assert lazy.value == pickle.loads(pickle.dumps(lazy)).value == 3


def test_batches_of_members_share_one_preconditioner(monkeypatch):
    solver = solver_of(weights=pretrained().state_dict(), trust=Trust(), error=0.05)
    posterior, built, build = solver.condition(*patch((4, 12, 12), 80), 0.0, "cpu"), [], System._preconditioner
    monkeypatch.setattr(System, "_preconditioner", lambda *arguments: built.append(1) or build(*arguments))
    side_by_side(posterior.members, [range(16), range(16, 32)], threads=2)
    assert len(built) == 1
