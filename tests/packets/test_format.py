import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import needs_codes

import gfra_torch as gfra
from gfra_torch.packets.codes import modulate

FORMATS = [(24, 48, "qpsk"), (80, 96, "qpsk"), (160, 96, "16qam"), (2400, 1200, "16qam")]


def payloads(packets, count):
    return torch.tensor(np.random.default_rng(0).integers(0, 2, (count, packets.payload_bits)))


def hard_log_odds(packets, blocks):
    """Of each bit, by the nearest point."""
    size = packets.bits_per_symbol
    bits = (torch.arange(2**size)[:, None] >> torch.arange(size)) % 2 == 1
    nearest = (blocks[:, 3:-1, None] - modulate(bits, size)[:, 0]).abs().argmin(-1)
    return 8.0 * bits[nearest].flatten(1) - 4


@needs_codes
@pytest.mark.parametrize("sizes", FORMATS, ids=str)
def test_a_block_decodes_for_its_own_sender_alone(sizes):
    packets = gfra.PacketFormat(*sizes)
    bits, ues = payloads(packets, 6), torch.arange(6)
    blocks = packets.encode(bits)
    assert blocks.shape == (6, packets.num_symbols + 4)
    assert blocks.abs().square().mean() == pytest.approx(1, abs=0.08)
    assert torch.equal(blocks[:, :4], blocks[:, -4:])
    log_odds = hard_log_odds(packets, blocks)
    log_odds[:, ::40] *= -1
    found, passed, _ = packets.decode(log_odds, ues)
    assert passed.all()
    assert torch.equal(found.long(), bits)
    assert not packets.decode(log_odds, ues + 1)[1].any()


@needs_codes
def test_words_that_pass_the_codes_own_crc_by_chance_are_not_delivered():
    packets, ues = gfra.PacketFormat(24, 32), torch.zeros(2000, dtype=torch.long)
    log_odds = 20 * torch.randn(2000, 64, generator=torch.Generator().manual_seed(0))
    assert packets._code(ues.device).decode(log_odds)[1].any()
    assert not packets.decode(log_odds, ues)[1].any()


@pytest.mark.parametrize(
    ("sizes", "message"),
    [((400, 96), "needs num_symbols from"), ((4, 96), "at least 12"), ((80, 96, "8psk"), "qpsk")],
)
def test_a_size_that_the_code_cannot_carry_is_named(sizes, message):
    with pytest.raises(gfra.InputError, match=message):
        gfra.PacketFormat(*sizes)


@needs_codes
@pytest.mark.parametrize("payload_bits", [12, 300, 3800, 3801, 3817])
def test_the_longest_ldpc_word_that_is_accepted_works(payload_bits):
    with pytest.raises(gfra.InputError, match="num_symbols from") as refusal:
        gfra.PacketFormat(payload_bits, 10**5, code="ldpc")
    longest = int(str(refusal.value).split()[-1])
    packets = gfra.PacketFormat(payload_bits, longest, code="ldpc")
    assert packets.encode(payloads(packets, 1)).shape == (1, longest + 4)


def test_no_rate_between_the_ldpc_base_graphs_is_accepted():
    with pytest.raises(gfra.InputError, match="from 7650 to 9562"):
        gfra.PacketFormat(3801, 7000)


@needs_codes
@pytest.mark.parametrize("quarter", range(4))
def test_any_part_of_a_much_repeated_polar_word_decodes(quarter):
    packets = gfra.PacketFormat(12, 544)
    bits = payloads(packets, 3)
    log_odds = hard_log_odds(packets, packets.encode(bits))
    places = packets._code(bits.device).places
    copy = (places[:, None] == places).tril(-1).sum(1)
    found, passed, _ = packets.decode(log_odds * (copy == quarter), torch.arange(3))
    assert passed.all()
    assert torch.equal(found.long(), bits)


@needs_codes
def test_the_codes_are_optional_and_leave_the_random_state_alone():
    code = """
import random, sys, numpy as np, pytest, torch, gfra_torch as gfra
sys.modules["sionna"] = None
with pytest.raises(gfra.InputError, match="packets.*extra"):
    gfra.PacketFormat().encode(np.ones((1, 80)))
del sys.modules["sionna"]
def state():
    return repr([random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()])
before = state()
gfra.PacketFormat().encode(np.ones((1, 80)))
assert state() == before and "sionna" in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
