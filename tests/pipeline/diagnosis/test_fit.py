import dataclasses
import warnings

import pytest
from helpers import may_warn

import gfra_torch as gfra

HALF = gfra.Scenario(num_aps=10, num_ues=100, num_active=10, area_side_m=700)


@pytest.mark.parametrize(
    ("world", "name"),
    [
        ({}, "evidence"),
        ({"num_active": 0}, "evidence"),
        ({"max_power_mw": 2}, "vb"),
        ({"num_active": 60}, "evidence"),
        ({"profile": "urban", "max_power_mw": 5}, "robust"),
        ({"power_control": "none"}, "evidence"),
        ({"profile": "unsynchronised"}, "robust"),
    ],
)
def test_clean_windows_get_no_warning(world, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not gfra.check_fit(HALF.replace(**world).sample(8).observation, gfra.receiver(name))


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda z: z.conj().resolve_conj(), "conjugated"),
        (lambda z: z.real + 0j, "real part only"),
        (lambda z: z.repeat_interleave(4, 2)[:, :, :24], "oversampling"),
        (lambda z: z.flip(2), "other pilots"),
    ],
)
def test_a_mistake_is_named(mistake, cause):
    observation = HALF.replace(max_power_mw=1000).sample(8).observation
    mistaken = dataclasses.replace(observation, received=mistake(observation.received))
    for receiver in (gfra.Evidence(), gfra.Robust()):
        with pytest.warns(gfra.InputWarning, match=cause):
            gfra.check_fit(mistaken, receiver)


@may_warn("do not fit the model")
def test_detect_sends_the_user_to_robust(cli, capsys):
    cli("simulate", "--out", "r.npz", "--num-windows", 4, "--scenario.profile", "urban")
    for name, warned in (("evidence", True), ("robust", False)):
        assert gfra.main(["detect", "r.npz", "--out", "o.npz", "--receiver", name]) == 0
        assert ("try --receiver robust" in capsys.readouterr().err) == warned
