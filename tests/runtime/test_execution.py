import copy
import sys

import pytest
import torch
from helpers import SMALL, may_warn

import gfra_torch as gfra
from gfra_torch.runtime import execution
from gfra_torch.runtime.execution import Request, Runtime, Work
from gfra_torch.runtime.threads import on_threads


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("room", [1, 2, 5, 100])
def test_chunks_hold_each_window_once_and_fit_the_work_space_together(threads, room):
    observation = SMALL.replace(max_power_mw=1).sample(11).observation
    with on_threads(threads):
        runtime = Runtime.resolve(
            Request(work_bytes=400 * room), observation, Work(100, 1, True, False)
        )
    assert [place for chunk in runtime.chunks for place in chunk.places] == list(range(11))
    assert runtime.threads == threads
    assert max(len(chunk.places) for chunk in runtime.chunks) <= max(1, room // threads)


def test_each_receiver_counts_its_own_work_towards_compiling(monkeypatch):
    monkeypatch.setattr(execution, "_WORTH_COMPILING", 2.5e7)
    observation = SMALL.sample(1).observation
    one, other = Request(), Request()
    work = Work(10**6, 10, True, False)
    waits = [
        Runtime.resolve(each, observation, work).may_compile for each in (one, one, one, other)
    ]
    assert waits == [False, False, True, False]


@may_warn("reports nearly all")
def test_a_step_that_changes_its_samples_in_place_leaves_the_users_alone():
    class Careless(gfra.Receiver):
        def infer(self, windows):
            windows.received.zero_()
            return windows.snr.sum(1)

    observation = SMALL.replace(max_power_mw=1).sample(2).observation
    before = observation.received.clone()
    Careless()(observation)
    assert torch.equal(observation.received, before)


def test_work_changes_no_variable_of_a_module_or_a_class():
    def state():
        modules = [m for name, m in sys.modules.items() if name.startswith("gfra_torch.")]
        classes = [v for m in modules for v in vars(m).values() if isinstance(v, type)]
        return {
            (owner, name): copy.copy(value)
            for owner in modules + [c for c in classes if c.__module__.startswith("gfra_torch")]
            for name, value in vars(owner).items()
            if isinstance(value, int | float | str | list | set | dict | None) and name[:2] != "__"
        }

    def work():
        gfra.evaluate(gfra.Experiment(["auto", "vb-gamp"], SMALL, num_windows=2))
        gfra.receiver("robust")(SMALL.sample(2).observation)

    work()  # so that all is imported
    before = state()
    work()
    assert state() == before
