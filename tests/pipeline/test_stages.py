"""A front end, a detector and a decoder, each of which may be a user's own."""

import dataclasses

import pytest
import torch
from helpers import SMALL, counts, needs_codes

import gfra_torch as gfra
from gfra_torch.pipeline.front_end import ignore_dropouts

PACKETS = SMALL.replace(payload_bits=32, num_symbols=48)


class Wrapper(torch.nn.Module):
    """It shows nothing of the receiver within."""

    def __init__(self, name, field=None):
        super().__init__()
        self.inner, self.field = gfra.receiver(name), field

    def forward(self, observation):
        found = self.inner(observation)
        return getattr(found, self.field) if self.field else found


@needs_codes
@pytest.mark.parametrize("bits", [2, 12])
def test_forwarding_is_the_converters_quantiser_on_the_whole_frame(bits):
    scenario = PACKETS.replace(profile="cheap-oscillators")
    forwarded, converted = (
        gfra.receiver("robust", decode="joint", **entry)(world.sample(4).observation)
        for entry, world in (
            ({"forward_bits": bits}, scenario),
            ({}, scenario.replace(adc_bits=bits)),
        )
    )
    torch.testing.assert_close(forwarded.score, converted.score, rtol=0.02, atol=0.2)
    assert torch.equal(forwarded.payload, converted.payload)
    assert forwarded.delivered.sum() >= (15 if bits == 12 else 8)


@needs_codes
def test_the_fronthaul_carries_the_block_only_where_it_is_decoded():
    entries = [{"name": "evidence", "forward_bits": 4, "decode": how} for how in (False, "joint")]
    entries.append({"name": "evidence", "send_columns": 4, "decode": "joint"})
    rows = gfra.evaluate(gfra.Experiment(entries, PACKETS, num_windows=2)).rows
    assert [row["fronthaul_bits"] for row in rows] == [48 * 4 + 8, (48 + 4 * 52) * 4 + 8, None]


@needs_codes
def test_a_decoder_needs_nothing_but_the_estimate():
    observation = PACKETS.replace(profile="cheap-oscillators").sample(3).observation
    wrapped, bare = (
        gfra.PacketReceiver(each)(observation) for each in (Wrapper("robust"), gfra.Robust())
    )
    assert wrapped.delivered.sum() >= 11
    torch.testing.assert_close(vars(wrapped), vars(bare))


@needs_codes
def test_known_delays_reach_the_decoder():
    batch = PACKETS.replace(travel_time=True, bandwidth_hz=2e6, deployment_seed=0).sample(2)
    delays = batch.truth.arrivals.delays[0, :, :, 0]
    found = gfra.Robust(link_delays=delays, delay_spread=0, timing_error=0)(batch.observation)
    power = found.tap_shares[0] @ found.tap_filters.square().T
    centre = (power * found.tap_lags).sum(-1) / power.sum(-1)
    assert torch.corrcoef(torch.stack([centre.flatten(), delays.flatten()]))[0, 1] > 0.8


@needs_codes
def test_a_step_runs_once_however_often_the_detector_does():
    calls, detections = [], []

    def step(observation):
        calls.append(observation.received_data.shape)
        return observation

    detector = gfra.Evidence()
    detector.register_forward_hook(lambda *_: detections.append(1))
    gfra.PacketReceiver(gfra.Pipeline(detector, [step]))(PACKETS.sample(2).observation)
    assert calls == [(2, 5, 52, 2)]
    assert len(detections) > 1


@pytest.mark.parametrize("given", [None, 16])
def test_an_estimate_comes_back_in_the_unit_and_on_the_links_that_were_given(given):
    observation = SMALL.replace(profile="urban", links_per_ap=given).sample(3).observation
    kept = observation.strongest(10)
    steps = [lambda each: each.strongest(10), lambda each: each.with_noise(each.noise_power * 2)]
    found = gfra.Pipeline(gfra.Robust(), steps)(observation)
    other = kept.with_noise(kept.noise_power * 2)
    direct = gfra.Robust()(other)
    unit = float(observation.noise_power[0].sqrt())
    torch.testing.assert_close(
        found.waveforms(observation).sum(2) / unit,
        direct.waveforms(other).sum(2) / unit,
        atol=1e-4,
        rtol=1e-4,
    )
    assert found.channels.shape[2] == (given or 24)
    torch.testing.assert_close(found.channels.sum(2) / unit, direct.channels.sum(2) / unit)


def test_a_step_with_weights_trains_through_the_detector():
    class Gain(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.ones(()))

        def forward(self, observation):
            return dataclasses.replace(observation, received=self.gain * observation.received)

    pipeline = gfra.Pipeline(gfra.Evidence(num_iterations=2), [Gain()])
    pipeline(SMALL.sample(1).observation).score.sum().backward()
    assert [p.grad.abs() > 0 for p in pipeline.parameters() if p.requires_grad] == [True]


def test_an_ap_that_lost_a_window_is_as_good_as_absent():
    observation = SMALL.sample(4, dtype=torch.complex128).observation
    received = observation.received.index_fill(1, torch.tensor(4), 0)
    lost = ignore_dropouts(dataclasses.replace(observation, received=received))
    absent = gfra.Observation(
        received[:, :4], observation.codebook, observation.snr[:, :4], observation.noise_power[:4]
    )
    torch.testing.assert_close(gfra.Evidence()(lost).score, gfra.Evidence()(absent).score)


def test_a_site_learns_from_the_samples_as_they_are_forwarded_and_takes_a_short_fusion():
    site = SMALL.replace(deployment_seed=0, pilot_seed=0, max_power_mw=10)
    learned = {"name": "robust", "site_windows": 32}

    def row(scenario, **entry):
        return counts(gfra.evaluate(gfra.Experiment([learned | entry], scenario, num_windows=4)))[0]

    forwarded, converted = row(site, forward_bits=2), row(site.replace(adc_bits=2))
    assert forwarded["nmse_db"] == pytest.approx(converted["nmse_db"], abs=0.01)
    assert row(site, send_columns=2)["fronthaul_bits"] > 0


@pytest.mark.parametrize(
    ("entry", "scenario", "names"),
    [
        ({"name": "amp-central"}, {"links_per_ap": 8}, "amp-central.*links_per_ap"),
        ({"name": "vb-gamp"}, {"links_per_ap": 8}, "vb-gamp.*links_per_ap"),
        ({"name": "unfolded-vb"}, {"links_per_ap": 8}, "unfolded-vb.*links_per_ap"),
        ({"name": "vb", "blind": True}, {"links_per_ap": 8}, "links_per_ap.*blind"),
        ({"name": "mmse-genie", "forward_bits": 4}, {}, "genie.*forward_bits"),
        ({"name": "evidence", "send_columns": 2, "fusion": gfra.EvidenceFusion()}, {}, "or fusion"),
        ({"name": "evidence", "kernel": gfra.GampKernel()}, {}, "GampKernel.*evidence"),
        ({"name": "robust", "fusion": gfra.MasterFusion()}, {}, "MasterFusion.*robust"),
        ({"name": "vb", "fusion": gfra.ShortFusion()}, {}, "ShortFusion.*vb"),
        ({"name": "vb-gamp", "update": gfra.FastUpdate()}, {}, "GampKernel.*FastUpdate"),
        ({"name": "robust", "site_windows": 8, "profile": "urban"}, {}, "site_windows.*profile"),
    ],
)
def test_what_cannot_go_together_is_refused_before_any_work(entry, scenario, names):
    done = []
    with pytest.raises(gfra.InputError, match=names):
        experiment = gfra.Experiment([entry], SMALL, cases={"fine": {}, "not": scenario})
        gfra.evaluate(experiment, progress=lambda *_: done.append(1))
    assert not done


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (Wrapper("evidence", "channels"), r"Estimate, or real scores of shape \[batch, ue\]"),
        (
            gfra.Pipeline(gfra.Evidence(), [lambda each: each.received]),
            "must return an Observation",
        ),
    ],
)
def test_a_stage_that_returns_something_else_is_named(module, message):
    with pytest.raises(gfra.InputError, match=message):
        gfra.Pipeline(module)(SMALL.sample(2).observation)
