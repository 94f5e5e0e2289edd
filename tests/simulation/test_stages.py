"""A user's own path gain, activity, fading and radio."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from helpers import SIZES, SMALL, counts, estimate, may_warn, needs_codes

import gfra_torch as gfra

FREE = gfra.Scenario(**{name: value for name, value in SIZES.items() if name != "num_active"})
SITE = FREE.replace(deployment_seed=0, pilot_seed=0)
LOUD = {"power_control": "target", "target_snr_db": 90, "max_power_mw": 1e12}


def cubic(distance_m, generator):
    return 1e-4 * distance_m**-3.0


def halves(drop, generator):
    """The even UEs send, or the odd ones."""
    count, _, num_ues = drop.gains.shape
    return (torch.arange(num_ues) + torch.randint(2, (count, 1), generator=generator)) % 6 == 0


def rayleigh(drop, times_s, generator):
    shape = *drop.gains.shape, 1, drop.num_antennas
    return torch.randn(shape, dtype=torch.complex128, generator=generator)


def turning(drop, times_s, generator):
    return rayleigh(drop, times_s, generator) * (2j * math.pi * 2e4 * times_s).exp()[:, None]


def deaf(samples, generator):
    return torch.randn(samples.shape, dtype=samples.dtype, generator=generator)


class Scaled(torch.nn.Module):
    """A stage's result times a weight."""

    def __init__(self, stage, value=1.0):
        super().__init__()
        self.stage = stage
        self.factor = torch.nn.Parameter(torch.tensor(value))

    def forward(self, *arguments):
        return self.factor * self.stage(*arguments)


def test_the_built_in_law_as_a_stage_gives_the_same_windows():
    def law(distance_m, generator):
        shadowing = torch.randn(distance_m.shape, generator=generator).double()
        return 10 ** ((-140.6 - 36.7 * (distance_m / 1e3).log10() + 4 * shadowing) / 10)

    ours, theirs = (SMALL.replace(profile="urban", path_gain=f).sample(3, 2) for f in (None, law))
    torch.testing.assert_close(theirs.observation.received, ours.observation.received)
    torch.testing.assert_close(theirs.observation.snr, ours.observation.snr)


def test_a_stage_sees_the_drop_that_the_windows_have():
    seen = []

    def nearest(drop, generator):
        seen.append(drop)
        return drop.distance_m[:, 0] == drop.distance_m[:, 0].amin(1, keepdim=True)

    flat = {"wrap_around": False, "power_control": "none", "pilot_energy": "per-pilot"}
    batch = FREE.replace(path_gain=cubic, activity=nearest, **flat).sample(4)
    (drop,) = seen
    distance_m = (torch.cdist(drop.ap_positions, drop.ue_positions) ** 2 + 100).sqrt()
    torch.testing.assert_close(drop.gains, 1e-4 / distance_m**3)
    torch.testing.assert_close(batch.truth.snr, (drop.gains * 100 / FREE.noise_power_mw).float())
    assert torch.equal(batch.truth.active.int().argmax(1), batch.truth.snr[:, 0].argmax(1))


def test_scheduled_ues_send_beside_a_stages_and_the_rate_is_measured():
    scenario = FREE.replace(activity=halves, num_scheduled=2)
    active = scenario.sample(40).truth.active
    assert active[:, :2].all() and (active[:, 6] != active[:, 5]).all()
    assert scenario.activity_rate == pytest.approx(5.5 / 24, abs=0.005)


def test_samples_are_each_pilot_times_its_fading_at_each_symbol():
    seen = []

    def wild(drop, times_s, generator):
        shape = *drop.gains.shape, len(times_s), drop.num_antennas
        seen.extend([times_s, torch.randn(shape, dtype=torch.complex128, generator=generator)])
        return seen[-1]

    batch = SMALL.replace(fading=wild, **LOUD).sample(2, dtype=torch.complex128)
    observation, truth = batch.observation, batch.truth
    times_s, fading = seen
    torch.testing.assert_close(times_s, torch.arange(12.0).double() * 1e-6)
    book = observation.codebook
    pilots = book.matrix.T[book.first_column + truth.offset.clamp_min(0)] * truth.active[..., None]
    waveforms = pilots[:, None, :, :, None] * fading * truth.snr.sqrt()[..., None, None]
    assert (observation.received - waveforms.sum(2)).abs().max() < 5  # of about 30,000
    matched = (pilots.conj()[:, None, :, :, None] * waveforms).sum(3) * observation.channel_unit
    torch.testing.assert_close(truth.channels, matched, rtol=1e-9, atol=0)

    with pytest.warns(gfra.InputWarning, match="cannot follow your own fading"):
        found = estimate("mmse-genie", batch)
    error = found.normalised_waveforms(observation) - waveforms
    nmse_db = 10 * (error.norm() / waveforms.norm()).square().log10()
    assert gfra.measure(found, batch)["nmse_db"] == pytest.approx(float(nmse_db), abs=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"profile": "cheap-oscillators"},
        {"profile": "urban", "num_subcarriers": 6, "subcarrier_spacing_hz": 6e4},
        pytest.param(
            {"profile": "urban", "payload_bits": 16, "num_symbols": 32}, marks=needs_codes
        ),
        {"links_per_ap": 9, "phase_error_deg": 30, "frequency_offset_hz": 1e4},
    ],
)
def test_fading_that_is_written_out_for_each_symbol_gives_the_same_samples(changes):
    def written_out(drop, times_s, generator):
        return rayleigh(drop, times_s, generator).expand(-1, -1, -1, len(times_s), -1)

    short, long = (SMALL.replace(fading=f, **changes).sample(2) for f in (rayleigh, written_out))
    for name in ("received", "received_data"):
        torch.testing.assert_close(vars(long.observation)[name], vars(short.observation)[name])
    torch.testing.assert_close(long.truth.arrivals.waveforms, short.truth.arrivals.waveforms)


def test_paths_that_a_stage_makes_alike_still_have_the_links_power():
    def steady(drop, times_s, generator):
        return torch.ones(*drop.gains.shape, 1, drop.num_antennas)

    truth = SMALL.replace(fading=steady, delay_spread_ns=1).sample(200).truth
    energy = truth.arrivals.waveforms.abs().square().sum(3).mean(-1)
    assert (energy / truth.snr.gather(2, truth.arrivals.senders)).mean() == pytest.approx(1, 0.05)


def test_a_radio_gets_the_noisy_samples_in_time():
    grid = SMALL.replace(num_subcarriers=6, subcarrier_spacing_hz=6e4)
    ours = grid.replace(swap_iq=True, faulty_aps="all").sample(2)
    theirs = grid.replace(radio=lambda samples, _: 1j * samples.conj()).sample(2)
    torch.testing.assert_close(theirs.observation.received, ours.observation.received)


def test_each_ap_may_have_its_own_converter():
    bits = [1, 2, 3, 8, 2]
    mixed = SMALL.replace(adc_bits=np.array(bits)).sample(2).observation
    for ap, own in enumerate(bits):
        alike = SMALL.replace(adc_bits=own).sample(2).observation
        assert torch.equal(mixed.received[:, ap], alike.received[:, ap])
        assert torch.equal(mixed.extra_noise[:, ap], alike.extra_noise[:, ap])


def test_a_stage_that_forgets_its_generator_still_follows_the_seed():
    scenario = SMALL.replace(radio=lambda samples, _: torch.randn_like(samples))
    state = torch.get_rng_state()
    first, again, other = (scenario.sample(1, seed).observation.received for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("name", "stage"),
    [("path_gain", cubic), ("fading", turning), ("radio", lambda samples, _: samples)],
)
def test_a_stages_gradient_is_the_finite_difference(name, stage):
    def energy(module):
        scenario = SMALL.replace(power_control="none", profile="urban", **{name: module})
        return scenario.sample(2, dtype=torch.complex128).observation.received.abs().square().mean()

    module = Scaled(stage)
    energy(module).backward()
    step = 2**-10
    high, low = (energy(Scaled(stage, 1 + each)).item() for each in (step, -step))
    assert module.factor.grad.item() == pytest.approx((high - low) / (2 * step), rel=1e-4)


def test_an_activity_with_a_gradient_has_one_for_silent_ues_too():
    weights = torch.zeros(2, 24, requires_grad=True)
    scenario = FREE.replace(activity=lambda drop, generator: halves(drop, generator) + weights)
    batch = scenario.sample(2)
    batch.observation.received.abs().square().sum().backward()
    assert batch.truth.active.dtype == torch.bool and weights.grad.ne(0).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"path_gain": cubic, "shadowing_db": 8}, "shadowing_db has no effect with your own path"),
        ({"path_gain": cubic, "channel_model": "umi"}, "channel_model has no effect with your own"),
        ({"activity": halves, "num_active": 3}, "num_active has no effect with your own activity"),
        ({"fading": rayleigh, "speed_m_per_s": 3}, "speed_m_per_s has no effect with your own fad"),
        ({"fading": rayleigh, "profile": "cell-free-book"}, "fading replaces half of the profile"),
        ({"radio": deaf, "adc_bits": 3}, "adc_bits has no effect with your own radio"),
        ({"radio": deaf, "tone_db": 3}, "tone_db has no effect with your own radio"),
        ({"radio": "jammer"}, "radio must be a function"),
        ({"radio": "nowhere:jammer"}, "cannot import nowhere"),
        ({"fading": deaf}, r"cannot be called as fading\(drop, times_s, generator\)"),
        ({"path_gain": lambda d, _: d[0]}, r"path_gain must have shape \[batch, ap, ue\] = \[2, 5"),
        ({"path_gain": lambda d, _: -d}, "path_gain must be linear"),
        ({"path_gain": lambda d, _: d * math.nan}, "path_gain must be finite"),
        ({"activity": lambda drop, _: drop.gains[:, 0]}, "activity must be 0 or 1"),
        ({"activity": lambda drop, _: None}, "activity must hold numbers"),
        ({"fading": lambda drop, *_: drop.gains}, r"fading must have shape .* 12 or 1, 2\]"),
        ({"radio": lambda samples, _: samples / 0}, "radio must be finite"),
        ({"adc_bits": [1, 2]}, "one for each of the 5 APs"),
        ({"adc_bits": [1, 2, 3, 4, 4.5]}, "adc_bits must be a whole number"),
        ({"adc_bits": [1, 2, 3, 4, math.inf]}, "adc_bits must be .* got inf"),
        ({"num_ues": 12}, r"num_active must be at most num_ues \(12\)"),
    ],
)
def test_refusals_name_the_stage(settings, message):
    with pytest.raises(gfra.InputError, match=message):
        FREE.replace(**settings).sample(2)


@pytest.mark.parametrize("stage", [{"activity": halves}, {"fading": rayleigh}, {"radio": deaf}])
def test_what_cannot_follow_a_stage_says_so(stage):
    scenario, (name,) = FREE.replace(num_ues=100, **stage), stage
    with pytest.raises(gfra.InputError, match=f"predict does not model {name}"):
        gfra.predict(scenario)
    with pytest.warns(gfra.InputWarning, match=f"cannot follow your own {name}"):
        estimate("detection-bound", scenario.sample(1))


def test_a_prediction_follows_the_path_gain():
    def weaker(distance_m, generator):
        return 10**-14.36 * (distance_m / 1e3) ** -3.67

    theirs = gfra.predict(SMALL.replace(path_gain=weaker, max_power_mw=5), num_draws=8)
    ours = SMALL.replace(gain_at_1km_db=-143.6, shadowing_db=0, max_power_mw=5)
    assert theirs.miss_rate == pytest.approx(gfra.predict(ours, num_draws=8).miss_rate)


class Blocked(gfra.Scenario):
    def sample(self, *arguments, **options):
        batch = super().sample(*arguments, **options)
        nothing = dataclasses.replace(batch.observation, received=0 * batch.observation.received)
        return gfra.Batch(nothing, batch.truth)


@pytest.mark.parametrize(
    "use",
    [
        gfra.predict,
        gfra.Scenario.as_plan,
        lambda scenario: gfra.TrafficExperiment(["evidence"], scenario),
        pytest.param(
            lambda scenario: gfra.UnsourcedExperiment(scenario=scenario), marks=needs_codes
        ),
    ],
)
def test_a_subclass_that_draws_in_its_own_way_is_never_ignored(use):
    with pytest.raises(gfra.InputError, match=r"cannot follow Blocked\.sample"):
        use(Blocked())


def sweep(scenario, out=None, **options):
    experiment = gfra.Experiment(["evidence"], scenario, num_windows=8, chunk_windows=4, figures=[])
    return gfra.evaluate(experiment, out, **options)


def test_workers_follow_a_stage():
    pytest.importorskip("distributed")
    scenario = SMALL.replace(radio=lambda samples, _: samples * (torch.arange(12) < 4)[:, None])
    here = sweep(scenario)
    assert counts(sweep(scenario, workers=1)) == counts(here) != counts(sweep(SMALL))


def test_a_saved_sweep_knows_its_stage(tmp_path):
    first = sweep(SMALL.replace(radio=lambda samples, _: 1.1 * samples), tmp_path)
    assert sweep(SMALL.replace(radio=lambda samples, _: samples * 1.1), tmp_path).rows == first.rows
    for other in (lambda samples, _: 1.2 * samples, None):
        with pytest.raises(gfra.InputError, match="other settings"):
            sweep(SMALL.replace(radio=other), tmp_path)


@pytest.mark.parametrize("job", ["windows", "traffic"])
def test_a_saved_sweep_notices_an_edit_to_what_a_stage_rarely_does(tmp_path, job):
    def run(share):
        def alarms(drop, generator):
            count, _, num_ues = drop.gains.shape
            happens = torch.rand(count, 1, generator=generator) < 0.02
            return happens & (torch.rand(count, num_ues, generator=generator) < share)

        if job == "windows":
            return sweep(FREE.replace(activity=alarms), tmp_path)
        experiment = gfra.TrafficExperiment(["aloha"], FREE.replace(activity=alarms), num_slots=8)
        return experiment.run(tmp_path)

    run(0.2)
    run(0.2)
    with pytest.raises(gfra.InputError, match="other settings"):
        run(0.3)


def test_a_stage_cannot_change_what_it_is_handed():
    def careless(drop, generator):
        drop.gains.div_(drop.gains.amax())
        return halves(drop, generator)

    ours, theirs = (FREE.replace(activity=each).sample(2) for each in (halves, careless))
    assert torch.equal(theirs.observation.received, ours.observation.received)


def test_a_stage_is_told_the_slot():
    def every_fourth(drop, generator):
        return torch.full(drop.gains[:, 0].shape, drop.slot is not None and drop.slot % 4 == 1)

    sizes = {"num_slots": 12, "run_slots": 6, "warm_up_slots": 0}
    experiment = gfra.TrafficExperiment(["aloha"], FREE.replace(activity=every_fourth), **sizes)
    assert experiment.run().rows[0]["arrived"] == 4 * FREE.num_ues


def test_likely_slips_are_named():
    def with_gains(drop, times_s, generator):
        return drop.gains.sqrt()[..., None, None] * rayleigh(drop, times_s, generator)

    with pytest.warns(gfra.InputWarning, match="fading has a mean power of .*, and not 1"):
        SMALL.replace(fading=with_gains).sample(1)
    western = FREE.replace(activity=lambda drop, _: drop.ue_positions[..., 0] < 9)
    with pytest.raises(gfra.InputError, match=r"activity failed.*no ap_positions, ue_positions"):
        gfra.Scenario(plan=SITE.as_plan(), activity=western.activity).sample(1)
    with pytest.raises(gfra.InputError, match="give each array or stage a case of its own"):
        gfra.Experiment(["evidence"], SMALL, sweep={"radio": [Scaled(deaf), Scaled(deaf, 2.0)]})


def test_a_file_names_a_stage(cli, tmp_path):
    (tmp_path / "my_radios.py").write_text(
        "def mute(samples, generator):\n    return 0 * samples\n"
    )
    (tmp_path / "mine.yaml").write_text(f"scenario: {SIZES | {'radio': 'my_radios:mute'}}")
    cli("eval", "mine.yaml", "--receivers=evidence", "--num-windows=2", "--figures=[]", "--out=a")
    cli("eval", "a/settings.yaml", "--out=b")
    assert [gfra.load_results(out).rows[0]["miss_rate"] for out in "ab"] == [1, 1]


def test_traffic_follows_the_stages():
    def run(**stages):
        sizes = {"num_slots": 8, "run_slots": 8, "warm_up_slots": 0}
        return gfra.TrafficExperiment(["evidence"], FREE.replace(**stages), **sizes).run().rows[0]

    heard, unheard = run(activity=halves), run(activity=halves, radio=deaf)
    assert heard["arrived"] == heard["delivered"] == unheard["arrived"] == 32
    assert unheard["delivered"] == 0
    with pytest.raises(gfra.InputError, match="load have no effect with your own activity"):
        gfra.TrafficExperiment(["aloha"], FREE.replace(activity=halves), gfra.Traffic(load=2))


@may_warn("nearly all UEs")
def test_a_threshold_is_set_on_a_scenarios_own_windows():
    def noisier(samples, generator):
        return samples + deaf(samples, generator)

    scenario, receiver = SMALL.replace(radio=noisier, max_power_mw=2), gfra.receiver("evidence")
    receiver.threshold = gfra.calibrate_threshold(receiver, scenario, 0.03)
    batch = scenario.sample(256, seed=3)
    rate = gfra.measure(receiver(batch.observation), batch)["false_alarm_rate"]
    assert rate == pytest.approx(0.03, rel=0.35)


def test_a_design_keeps_apart_the_pilots_of_ues_that_send_together():
    scenario = SITE.replace(
        activity=halves, window_length=6, min_pilot_length=6, max_pilot_length=6
    )

    def overlap(design):
        unit = design.pilots[::6] / design.pilots[::6].norm(dim=1, keepdim=True)
        return (unit @ unit.mH - torch.eye(4)).abs().square().sum()

    together = gfra.design_pilots(scenario, num_steps=60)
    assert overlap(together) < 0.3 * overlap(
        gfra.design_pilots(scenario.as_plan(), 4, num_steps=60)
    )
    with pytest.warns(gfra.InputWarning, match="a design cannot follow your own radio"):
        gfra.design_pilots(SITE.replace(radio=deaf), num_steps=1)


def test_a_stage_is_trained_with_the_network(tmp_path):
    class WithRadio(gfra.UnfoldedModel):
        def __init__(self, radio):
            super().__init__(gfra.Architecture("evidence", num_layers=2))
            self.radio = radio

    radio = Scaled(lambda samples, _: samples, 0.3)
    sizes = {"batch_size": 4, "steps_per_epoch": 5, "validation_batches": 1}
    data = gfra.SimulatedData(SMALL.replace(radio=radio), **sizes)
    gfra.train(WithRadio(radio), data, tmp_path, max_epochs=1, enable_progress_bar=False)
    assert radio.factor.item() > 0.305
