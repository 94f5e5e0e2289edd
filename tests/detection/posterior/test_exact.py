import numpy as np
import oracles
import pytest
import torch
from helpers import SMALL, campus, in_double, relative_error, windows_of
from hypothesis import given
from hypothesis import strategies as st

import gfra_torch as gfra
from gfra_torch.experiments.bench.iteration import plain_update, printed_update
from gfra_torch.ops import dictionary
from gfra_torch.ops.pytorch import forms

FORMS = ("auto", "table", "factored")


def variances(windows, seed=0):
    shape, generator = windows.full(0).shape, torch.Generator().manual_seed(seed)
    return (3 * torch.randn(shape, generator=generator) - 3).exp().clamp_max(300).to(windows.snr)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex64, 2e-4), (torch.complex128, 1e-11)]
)
def test_every_form_gives_the_m_by_m_posterior(form, dtype, tolerance):
    observation = SMALL.sample(1, dtype=dtype).observation
    windows = windows_of(observation)
    variance = variances(windows)
    posterior = gfra.Kernel(form)(windows, variance)
    matrix, received, _, _ = oracles.arrays(observation)
    for ap, samples in enumerate(received):
        mean, spread = oracles.posterior(matrix, samples, variance[0, ap].double().numpy())
        assert relative_error(posterior.mean()[0, ap], mean) < tolerance
        moment = (abs(mean) ** 2).sum(1) + 2 * spread
        assert relative_error(posterior.second_moment()[0, ap], moment) < tolerance


@given(
    sizes=st.tuples(*(st.integers(1, most) for most in (5, 7, 3, 30, 17))),
    dtype=st.sampled_from([torch.complex64, torch.complex128]),
)
def test_the_tuned_path_equals_the_portable_one_at_any_size(sizes, dtype):
    count, num_aps, num_antennas, num_ues, length = sizes
    scenario = gfra.Scenario(
        num_aps=num_aps,
        num_antennas=num_antennas,
        num_ues=num_ues,
        num_active=min(2, num_ues),
        window_length=length,
        min_pilot_length=max(1, length - 2),
        max_pilot_length=length,
        power_control="target",
        target_snr_db=5,
    )
    windows = windows_of(scenario.sample(count, dtype=dtype).observation)
    tuned, plain = (gfra.Kernel(form)(windows, variances(windows)) for form in FORMS[:2])
    assert type(tuned.backend) is not type(plain.backend)
    tolerance = 1e-3 if dtype == torch.complex64 else 1e-11
    for name in ("precision", "energy", "solved"):
        assert relative_error(getattr(tuned, name), getattr(plain, name)) < tolerance
    ratios = (posterior.log_likelihood_ratio(windows.snr) for posterior in (tuned, plain))
    assert relative_error(*ratios) < 30 * tolerance


def test_the_tuned_path_ignores_threads_and_neighbours_to_the_last_bit():
    windows = windows_of(SMALL.sample(9).observation)
    variance, threads = variances(windows), torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        together = gfra.Kernel()(windows, variance).precision
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(threads)
    alone = gfra.Kernel()(windows.select(torch.tensor([7])), variance[7:8]).precision
    assert torch.equal(together[7:8], alone)


def test_the_likelihood_ratio_is_a_difference_of_likelihoods():
    observation = SMALL.sample(1, dtype=torch.complex128).observation
    windows = windows_of(observation)
    variance = variances(windows)
    ratio = gfra.Kernel()(windows, variance).log_likelihood_ratio(windows.snr).sum(1)[0]
    matrix, received, snr, _ = oracles.arrays(observation)
    for column in (0, 11, 30):
        on, off = variance[0].numpy().copy(), variance[0].numpy().copy()
        on[:, column], off[:, column] = snr[:, column], 0
        first, second = (oracles.log_likelihood(matrix, received, v) for v in (on, off))
        assert ratio[column] == pytest.approx(first - second, rel=1e-8)


@pytest.mark.parametrize("form", FORMS)
def test_gradients_match_finite_differences(form):
    tiny = SMALL.replace(num_aps=2, num_ues=3, num_active=1)
    windows = windows_of(tiny.sample(1, dtype=torch.complex128).observation)
    variance = (variances(windows) + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda v: gfra.Kernel(form)(windows, v).second_moment(), variance
    )


def test_a_table_beyond_the_work_space_gives_way_to_the_factored_form(monkeypatch):
    windows = windows_of(SMALL.sample(3, dtype=torch.complex128).observation)
    expected = gfra.Kernel("table")(windows, variances(windows)).energy
    monkeypatch.setattr(dictionary, "WORK_BYTES", 50_000)
    monkeypatch.setattr(forms, "table_form", None)
    fresh = windows_of(SMALL.sample(3, dtype=torch.complex128).observation)
    assert relative_error(gfra.Kernel()(fresh, variances(fresh)).energy, expected) < 1e-11
    assert "table" not in vars(fresh.dictionary)


def test_the_forms_agree_on_measured_gains_at_full_power():
    batch = campus().replace(power_control="none", max_power_mw=1000).sample(2)
    forms = (gfra.receiver("evidence", kernel=gfra.Kernel(form)) for form in ("auto", "factored"))
    table, factored = (receiver(in_double(batch.observation)) for receiver in forms)
    assert torch.equal(table.offset, factored.offset)
    assert relative_error(table.mean, factored.mean) < 1e-4


def test_the_benchmarks_references_compute_the_same_update():
    windows = windows_of(SMALL.sample(1, dtype=torch.complex128).observation)
    variance, matrix = variances(windows), windows.dictionary.matrix
    ours = gfra.PaperUpdate()(windows, variance, gfra.Kernel()(windows, variance), 0)
    printed = printed_update(matrix.numpy(), windows.received[0].numpy(), variance[0].numpy())
    np.testing.assert_allclose(printed, ours[0], rtol=1e-7)
    np.testing.assert_allclose(plain_update(matrix, windows.received, variance), ours, rtol=1e-7)


@pytest.mark.parametrize("tracked", [False, True])
def test_gamp_follows_its_equations_on_both_paths(tracked):
    observation = SMALL.sample(1, dtype=torch.complex128).observation
    windows, kernel = windows_of(observation), gfra.GampKernel()
    prior, carry = variances(windows).requires_grad_(tracked), kernel.start(windows)[1:]
    matrix, received, _, _ = oracles.arrays(observation)
    samples, columns = received[2], matrix.shape[1]
    start = max(1, np.mean(abs(samples) ** 2) * len(samples) / (4 * columns))
    state = np.zeros((columns, 2)), np.full(columns, start), 0 * samples
    for _ in range(4):
        posterior = kernel(windows, prior, *carry)
        carry = posterior.carry
        state = oracles.gamp_step(matrix, samples, prior[0, 2].detach().numpy(), *state)
    assert relative_error(posterior.mean()[0, 2].detach(), state[0]) < 1e-11
    moment = (abs(state[0]) ** 2).sum(1) + 2 * state[1]
    assert relative_error(posterior.second_moment()[0, 2].detach(), moment) < 1e-11
