import pytest
import torch
from helpers import needs_codes

from gfra_torch.packets.codes import channel_code

pytestmark = needs_codes


@pytest.mark.parametrize(
    ("size", "length", "snr"),
    [(88, 150, 1.8), (40, 200, 0.42), (85, 512, 0.36), (24, 600, 0.1), (100, 136, 2.6)],
    ids=["shortened", "punctured", "whole", "repeated", "high rate"],
)
def test_the_compiled_decoder_is_sionnas(size, length, snr):
    code = channel_code("polar", size, length, "cpu")
    generator = torch.Generator().manual_seed(0)
    bits = torch.rand(150, size, generator=generator) < 0.5
    noise = torch.randn(150, length, generator=generator) / snr**0.5
    log_odds = 2 * snr * (2.0 * code.encode(bits) - 1 + noise)
    ours, theirs = (
        (found == bits).all(1) & passed
        for found, passed in (code.decode(log_odds, way) for way in (True, False))
    )
    assert 30 < theirs.sum() < 148 and (ours != theirs).sum() <= 3
