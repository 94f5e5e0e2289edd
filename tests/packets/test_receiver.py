import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, SMALL_FLAGS, may_warn, needs_codes

import gfra_torch as gfra

pytestmark = needs_codes
PACKETS = SMALL.replace(payload_bits=32, num_symbols=48)
FLAGS = [*SMALL_FLAGS, "--scenario.payload_bits=32", "--scenario.num_symbols=48"]


def right_share(found, batch):
    assert torch.equal(found.payload.bool(), batch.truth.payload & found.delivered[..., None])
    assert not (found.delivered & ~batch.truth.active).any()
    return float(found.delivered.sum() / batch.truth.active.sum())


@pytest.mark.parametrize(
    ("world", "name"),
    [
        ({}, "evidence"),
        ({"modulation": "16qam", "max_power_mw": 1000}, "evidence"),
        ({"code": "ldpc", "payload_bits": 200, "num_symbols": 200}, "unfolded-evidence"),
        ({"power_control": "none"}, "evidence"),
        ({"profile": "urban"}, "robust"),
        ({"profile": "cheap-oscillators"}, "robust"),
        ({"num_scheduled": 2, "adc_bits": 5}, "evidence"),
    ],
    ids=str,
)
def test_packets_arrive(world, name):
    scenario = PACKETS.replace(**world)
    if scenario.profile != "cheap-oscillators":  # hard enough that one pass loses up to two in five
        scenario = scenario.replace(num_active=10, max_power_mw=scenario.max_power_mw / 10)
    batch = scenario.sample(8)
    found = gfra.PacketReceiver(gfra.receiver(name))(batch.observation)
    assert (1 - right_share(found, batch)) * batch.truth.active.sum() < 1.5


def test_the_block_is_the_formats_own_at_the_pilots_power():
    batch = PACKETS.replace(max_power_mw=1e4).sample(1, dtype=torch.complex128)
    observation, blocks = batch.observation, gfra.PacketFormat(32, 48).encode(batch.truth.payload)
    clean = blocks[0].T.to(torch.complex128) @ batch.truth.channels[0]
    noise = observation.received_data[0] - clean / observation.noise_power.sqrt()[:, None, None]
    assert noise.abs().square().mean() == pytest.approx(1, abs=0.15)


def test_iterating_lies_between_one_pass_and_the_genie():
    entries = [{"name": "evidence", "decode": how} for how in ("once", "joint")]
    entries.append({"name": "mmse-genie", "decode": "genie"})
    scenario = PACKETS.replace(num_active=10, max_power_mw=10)
    results = gfra.evaluate(gfra.Experiment(entries, scenario, num_windows=12))
    once, joint, genie = results.rows
    assert once["packets_lost"] > 1.5 * joint["packets_lost"]
    assert joint["packets_lost"] >= genie["packets_lost"]
    assert (
        joint["packet_loss_rate_low"] <= joint["packet_loss_rate"] < joint["packet_loss_rate_high"]
    )
    assert joint["bits_per_symbol"] == pytest.approx(joint["packets_delivered"] * 32 / (12 * 64))
    assert [row["wrong_packets"] for row in results.rows] == [0, 0, 0]
    assert results.figure("packets").axes


@may_warn("reports nearly all")
def test_twice_as_many_senders_as_antennas_get_through():
    batch = PACKETS.replace(num_active=20).sample(6)
    assert right_share(gfra.PacketReceiver()(batch.observation), batch) > 0.95
    assert right_share(gfra.PacketReceiver(joint=False)(batch.observation), batch) < 0.4


def test_the_equaliser_learns_from_the_constellation():
    batch = PACKETS.replace(num_active=12, num_aps=4).sample(6)
    linear = gfra.PacketReceiver(num_passes=1)
    linear.decoder.equaliser.num_iterations = 1
    shares = [
        right_share(r(batch.observation), batch)
        for r in (linear, gfra.PacketReceiver(num_passes=1))
    ]
    assert shares[1] > shares[0] + 0.1


def test_a_packet_brings_in_a_sender_that_the_detector_doubts():
    class Doubtful(gfra.Evidence):
        def forward(self, observation):
            found = super().forward(observation)
            return dataclasses.replace(
                found, score=found.score.clamp_max(-2), active=found.active & False
            )

    batch = PACKETS.sample(3)
    found = gfra.PacketReceiver(Doubtful())(batch.observation)
    assert torch.equal(found.delivered, batch.truth.active)
    assert torch.equal(found.offset, batch.truth.offset)


def test_packets_improve_the_channels():
    entries = ["evidence", {"name": "evidence", "decode": "joint"}]
    scenario = PACKETS.replace(num_active=8, max_power_mw=10)
    pilots, packets = gfra.evaluate(gfra.Experiment(entries, scenario, num_windows=8)).rows
    assert packets["nmse_db"] < pilots["nmse_db"] - 6


@may_warn("reports nearly all")
def test_hopeless_overload_and_foreign_data_deliver_nothing():
    batch = PACKETS.replace(num_active=24, num_aps=2).sample(3)
    assert not gfra.PacketReceiver()(batch.observation).delivered.any()
    observation = PACKETS.sample(3).observation
    foreign = dataclasses.replace(observation, received_data=observation.received_data.flip(2))
    assert not gfra.PacketReceiver()(foreign).delivered.any()


def test_detect_delivers_what_simulate_sent(cli):
    cli("simulate", "--out", "r.mat", "--num-windows", 2, "--scenario.max_power_mw", 1e3, *FLAGS)
    truth = PACKETS.replace(max_power_mw=1e3).sample(2).truth
    for out in ("found.npz", "found.csv"):
        assert "8 packets" in cli("detect", "r.mat", "--decode", "--out", out)
    assert np.array_equal(np.load("found.npz")["payload"], truth.payload)
    rows = list(csv.DictReader(Path("found.csv").read_text().splitlines()))
    first = truth.payload[truth.active][0].int().tolist()
    assert int(rows[0]["payload"], 16) == int("".join(map(str, first)), 2)
    cli("detect", "r.mat", "--out", "plain.npz")
    released = {"active", "offset", "score", "channels", "threshold", "noise_power"}
    assert set(np.load("plain.npz")) == {*released, "format_version"}


def test_a_recording_without_packets_says_so(cli):
    cli("simulate", "--out", "r.npz", "--num-windows", 1, *SMALL_FLAGS)
    assert "received_data" in cli("detect", "r.npz", "--decode", "--out", "o.npz", fails=True)
    with pytest.raises(gfra.InputError, match="no packets to decode"):
        gfra.PacketReceiver()(gfra.read_recording("r.npz"))
