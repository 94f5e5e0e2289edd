import dataclasses

import pytest
import torch
from helpers import SMALL, relative_error
from hypothesis import given
from hypothesis import strategies as st
from ops.problems import answers, by_definition, posed, require_near, tensors

import gfra_torch as gfra
from gfra_torch.ops import dictionary, formulas
from gfra_torch.ops.numba.backend import Numba
from gfra_torch.ops.pytorch.backend import PyTorch

BACKENDS = {"table": PyTorch(), "factored": PyTorch("factored"), "numba": Numba()}
each_backend = pytest.mark.parametrize("backend", BACKENDS.values(), ids=BACKENDS)


@each_backend
@given(
    sizes=st.tuples(*(st.integers(1, most) for most in (60, 13, 5, 30))),
    links=st.booleans(),
    dtype=st.sampled_from([torch.complex64, torch.complex128]),
)
def test_values_and_gradients_are_those_of_the_definition(backend, sizes, links, dtype):
    problem = tensors(*sizes, links)
    require_near(answers(backend.posterior, problem, dtype), answers(by_definition, problem), dtype)


def test_the_gradient_needs_no_table_and_goes_in_pieces(monkeypatch):
    monkeypatch.setattr(dictionary, "WORK_BYTES", 0)
    monkeypatch.setattr(dictionary, "work_space", lambda _: 0)
    monkeypatch.setattr(dictionary.Dictionary, "table", None)
    problem = tensors(3, 5, 2, 7)
    found = answers(PyTorch().posterior, problem)
    require_near(found, answers(by_definition, problem), torch.complex128)


@each_backend
def test_second_and_batched_derivatives_match_finite_differences(backend):
    inputs = [x.requires_grad_() for x in tensors(2, 3, 1, 3)[:3]]

    def moment(matrix, received, variance):
        variance = variance + 0.1
        precision, energy, solved = backend.posterior(posed(matrix, received, variance))[:3]
        fused = backend.elementwise(formulas.SECOND_MOMENT, (variance, precision, energy), 1)
        return *fused, solved

    assert torch.autograd.gradcheck(moment, inputs, check_batched_grad=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(moment, inputs)


@pytest.mark.parametrize(
    ("formula", "count", "numbers"),
    [(formulas.SECOND_MOMENT, 3, (2,)), (formulas.LIKELIHOOD_TERMS, 4, ())],
)
def test_a_formulas_gradients_are_autograds_on_both_sides_of_its_floor(formula, count, numbers):
    generator = torch.Generator().manual_seed(0)
    inputs = list(2 * torch.rand(count, 200, dtype=torch.float64, generator=generator))
    is_held_up = 1 - inputs[0] * inputs[1] < 1 / (1 + inputs[0])
    assert 20 < is_held_up.sum() < 180
    mix = list(torch.randn(formula.num_results, 200, dtype=torch.float64, generator=generator))
    inputs = [x.requires_grad_() for x in inputs]
    found, expected = (b.elementwise(formula, inputs, *numbers) for b in (Numba(), PyTorch()))
    assert found[0].grad_fn.name() == "_ElementwiseBackward"
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(x, inputs, mix) for x in (found, expected)))


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("algorithm", ["vb", "evidence", "robust"])
@pytest.mark.parametrize(
    "changes", [{}, {"links_per_ap": 9}, {"power_control": "none"}], ids=["usual", "links", "loud"]
)
def test_a_networks_weights_and_pilots_get_the_gradient_of_double_precision(
    backend, algorithm, changes, monkeypatch
):
    scenario = SMALL.replace(**{"max_power_mw": 100 if "power_control" in changes else 1} | changes)
    observation = scenario.sample(2).observation
    fusion = {"fusion": "master"} if algorithm == "vb" else {}
    network = gfra.Architecture(algorithm, 3, **fusion).build()

    def gradients(observation, backend):
        book = observation.codebook
        pilots = book.pilots.clone().requires_grad_()
        learned = gfra.Codebook(pilots, book.window_length, book.pilot_lengths)
        found = network.use_backend(backend)(dataclasses.replace(observation, codebook=learned))
        loss = found.score.asinh().sum() + found.mean.real.square().sum().log()
        weights = [weight for weight in network.parameters() if weight.requires_grad]
        of_pilots, *of_weights = torch.autograd.grad(loss, [pilots, *weights])
        return of_pilots, torch.cat(of_weights)

    found = gradients(observation, backend)
    monkeypatch.setattr(PyTorch, "posterior", PyTorch.reference)
    for ours, expected in zip(found, gradients(observation.double(), "torch"), strict=True):
        assert relative_error(ours, expected) < 0.01


def test_a_pass_without_gradients_does_not_cut_learned_pilots_off():
    matrix, received, variance, columns = tensors(2, 4, 1, 6, links=True)
    problems = posed(matrix.requires_grad_(), received, variance, columns)
    with torch.no_grad():
        Numba().posterior(problems)
    Numba().posterior(problems)
    assert problems.dictionary.correlate(received, columns).requires_grad
