"""A setting that works on a bare receiver works with a stage around it."""

import copy
import pickle

import pytest
import torch
from helpers import SMALL, needs_codes

import gfra_torch as gfra

STAGES = [
    {"remove_dc": True},
    {"forward_bits": 16},
    {"links_per_ap": SMALL.num_ues},
    pytest.param({"decode": "once"}, marks=needs_codes),
]


@pytest.mark.parametrize("stage", STAGES, ids=str)
@pytest.mark.parametrize("name", ["evidence", "vb", "auto", "unfolded-neural"])
def test_rounds_and_threshold_set_afterwards_reach_the_detector(name, stage):
    packets = {"payload_bits": 16, "num_symbols": 32} if "decode" in stage else {}
    observation = SMALL.replace(**packets).sample(2).observation
    bare, staged = gfra.receiver(name), gfra.receiver(name, **stage)
    usual = bare(observation).score
    for each in (bare, staged):
        each.num_iterations = 2
        each.threshold = 3.0
    expected, found = bare(observation), staged(observation)
    assert not torch.allclose(expected.score, usual, rtol=0.1)
    torch.testing.assert_close(found.score, expected.score, rtol=0.02, atol=0.1)
    assert torch.equal(found.active, found.score > 3)


@pytest.mark.parametrize("name", [n for n in gfra.RECEIVERS if not gfra.receiver(n).reads_truth])
def test_a_stage_hides_no_attribute(name):
    bare, staged = gfra.receiver(name), gfra.receiver(name, remove_dc=True)
    assert [each for each in dir(bare) if each[0] != "_" and not hasattr(staged, each)] == []


def test_the_work_space_reaches_every_receiver_within():
    inner = gfra.receiver("auto", links_per_ap=8)
    outer = gfra.Pipeline(inner, [gfra.remove_dc])
    outer.work_bytes = 2**31
    assert {part.work_bytes for part in outer.modules() if isinstance(part, gfra.Receiver)} == {
        2**31
    }


def test_a_pipeline_around_auto_keeps_its_stages_within_another():
    observation = SMALL.sample(2).observation

    class Own(gfra.Pipeline):
        pass

    inner = Own(gfra.receiver("auto"), gfra.receiver("evidence", forward_bits=2).front_end)
    assert torch.equal(gfra.Pipeline(inner)(observation).score, inner(observation).score)


def test_a_subclass_keeps_its_own_attributes():
    class Counted(gfra.Pipeline):
        def __init__(self):
            super().__init__(gfra.Evidence())
            self.tolerance = 5

    pipeline = Counted()
    assert (pipeline.tolerance, pipeline.detector.tolerance) == (5, 0.01)


def test_it_survives_a_copy_and_a_pickle():
    staged = gfra.receiver("robust", links_per_ap=8, tolerance=0.5)
    assert copy.deepcopy(staged).tolerance == pickle.loads(pickle.dumps(staged)).tolerance == 0.5
    with pytest.raises(AttributeError, match="tolerence"):
        _ = staged.tolerence
