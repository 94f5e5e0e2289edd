"""A message's advice works when it is followed."""

import random
import re

import numpy as np
import pytest

import gfra_torch as gfra
from gfra_torch.core.devices import usable_device


def refusal(make, *values, **named):
    with pytest.raises(gfra.InputError) as raised:
        make(*values, **named)
    return str(raised.value)


@pytest.mark.parametrize("code", ["auto", "polar", "ldpc"])
@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_a_packet_fits_in_every_number_of_symbols_that_its_refusal_names(code, modulation):
    draw = random.Random(0)
    for payload_bits in (12, 490, 1005, 1006, 2000, 3810, 8424, 8425):
        for num_symbols in (16, 96, 260, 30_000):
            try:
                gfra.PacketFormat(payload_bits, num_symbols, modulation, code)
                continue
            except gfra.InputError as error:
                message = str(error)
            if most := re.search(r"at most (\d+) payload_bits", message):
                assert payload_bits > int(most[1]) == (1005 if code == "polar" else 8424)
                continue
            low, high = map(int, re.search(r"num_symbols from (\d+) to (\d+)", message).groups())
            for advised in (low, high, *(draw.randint(low, high) for _ in range(40))):
                gfra.PacketFormat(payload_bits, advised, modulation, code)


def test_two_inputs_that_disagree_are_both_named_and_not_a_setting_that_was_never_set():
    message = refusal(gfra.Scenario, pilots=np.ones((24, 5)), power_mw=np.ones(30))
    assert message == "pilots and power_mw must agree on num_ues, but have 24 and 30"


def test_a_device_that_fails_is_not_advised():
    assert refusal(usable_device, "gpu").endswith("try cpu or cuda")
    try:
        usable_device("cuda")
    except gfra.InputError as error:
        assert str(error).endswith("try cpu")


def on_a_grid(spacing_hz):
    sizes = {"num_aps": 2, "num_ues": 8, "num_active": 1, "pilot_length": 24}
    return gfra.Scenario(**sizes, num_subcarriers=24, subcarrier_spacing_hz=spacing_hz).sample(1)


def test_the_advised_number_of_modes_is_enough_and_never_more_than_robust_takes():
    observation = on_a_grid(240e3).observation
    with pytest.warns(gfra.InputWarning, match="with num_modes") as caught:
        gfra.Robust()(observation)
    advised = int(re.search(r"num_modes (\d+)", str(caught[0].message))[1])
    gfra.Robust(num_modes=advised)(observation)
    with pytest.warns(gfra.InputWarning, match="narrower grid"):
        gfra.Robust(num_modes=8)(on_a_grid(480e3).observation)
