"""A slot that the past did not foretell."""

import dataclasses

import pytest
import torch

import gfra_torch as gfra
from gfra_torch.access.activity_chain import Chain

NUM_UES = 40
UES = torch.arange(NUM_UES)
SITE = gfra.Scenario(
    num_aps=6, area_side_m=550, num_ues=NUM_UES, max_power_mw=5, deployment_seed=0, pilot_seed=0
)
#: [slot, ue]: who has sent so far.
PASTS = {
    "silence": (UES < 0).expand(200, -1),
    "the same senders": (UES < 12).expand(60, -1),
    "a period": (torch.arange(60)[:, None] - UES) % 5 == 0,
}


def after(past, rate):
    stated = torch.full((NUM_UES,), rate, dtype=torch.float64)
    chain = Chain.idle(NUM_UES)
    for active in past:
        chain = chain.after(stated, active.double(), torch.ones_like(active))
    return chain, stated


@pytest.mark.parametrize("past", ["the same senders", "a period"])
def test_a_slot_that_was_foretold_keeps_its_prior(past):
    chain, stated = after(PASTS[past][:-1], torch.nan)
    assert chain.revised(stated, PASTS[past][-1].double()) is None


def test_a_slot_without_evidence_keeps_its_prior():
    chain, stated = after(PASTS["a period"], 0.2)
    assert chain.revised(stated, chain.prior(stated)) is None


def test_an_overruled_group_gets_the_share_of_it_that_sent_and_the_others_stay():
    chain, stated = after(PASTS["the same senders"], 0.2)
    prior, revised = chain.prior(stated), chain.revised(stated, (UES < 4).double())
    assert prior[:12].min() > 0.9
    torch.testing.assert_close(revised[:12], torch.full_like(prior[:12], 4 / 12), atol=0.06, rtol=0)
    assert torch.equal(revised[12:], prior[12:])


@pytest.mark.parametrize("rate", [torch.nan, 0.2])
@pytest.mark.parametrize("num_active", [0, 14])
@pytest.mark.parametrize("past", PASTS)
def test_a_sudden_burst_or_silence_costs_a_tracker_no_more_than_its_receiver(
    past, num_active, rate
):
    batch = SITE.replace(num_active=num_active).sample(16)
    stated = torch.full(batch.truth.active.shape, rate)
    observation = dataclasses.replace(batch.observation, activity_probability=stated)
    tracker = gfra.Tracker(gfra.receiver("evidence"))
    tracker(observation[0])
    memory = dataclasses.replace(tracker._memory, chain=after(PASTS[past], rate)[0])
    tracked = 0
    for slot, active in enumerate(batch.truth.active):
        tracker._memory = memory
        tracked += int((tracker(observation[slot]).active[0] != active).sum())
    alone = int((tracker.receiver(observation).active != batch.truth.active).sum())
    assert tracked <= 1.25 * alone + 2
