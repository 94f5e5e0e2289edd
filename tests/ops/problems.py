"""Small random problems, and a back end's values and gradients on them."""

import numpy as np
import torch
from helpers import gaussian

import gfra_torch as gfra
from gfra_torch.ops.backend import Problems
from gfra_torch.ops.dictionary import Dictionary

NAMES = "s", "energy", "solved", "gradient of D", "gradient of Z", "gradient of variance"


def tensors(num_problems, length, num_antennas, num_columns, links=False, seed=0):
    """D, Z, γ and each AP's columns. A third of the variances are 0, and columns may repeat."""
    random = np.random.default_rng(seed)
    matrix = gaussian(random, length, num_columns)
    matrix /= np.linalg.norm(matrix, axis=0)
    own = max(1, num_columns // 2) if links else num_columns
    shape = 1, num_problems, own
    variance = 10 * random.exponential(size=shape) * (random.random(shape) > 1 / 3)
    received = 2 * gaussian(random, 1, num_problems, length, num_antennas)
    columns = torch.tensor(random.integers(num_columns, size=shape)) if links else None
    return torch.tensor(matrix), torch.tensor(received), torch.tensor(variance), columns


def posed(matrix, received, variance, columns=None):
    codebook = gfra.Codebook([[1]], window_length=1)
    return Problems(Dictionary(codebook, matrix.dtype, matrix), received, variance, columns)


def by_definition(problems):
    """s, ‖q‖² and C⁻¹Z from a general inverse, for autograd to differentiate."""
    dictionary, received, variance, columns, _ = problems
    matrix = dictionary.matrix if columns is None else dictionary.matrix.T[columns].mT
    identity = torch.eye(received.shape[2], device=received.device)
    inverse = torch.linalg.inv(identity + matrix @ variance.diag_embed().to(matrix) @ matrix.mH)
    matched = matrix.mH @ inverse @ received
    precision = (matrix.mH @ inverse @ matrix).diagonal(dim1=-2, dim2=-1).real
    return precision, (matched * matched.conj()).real.sum(-1), inverse @ received


def answers(posterior, given, dtype=torch.complex128, device="cpu"):
    """The three results, and the gradients of a fixed random mix of them."""
    *numbers, columns = given
    inputs = [
        x.to(device, dtype if x.is_complex() else dtype.to_real(), copy=True) for x in numbers
    ]
    inputs = [x.requires_grad_() for x in inputs]
    found = posterior(posed(*inputs, None if columns is None else columns.to(device)))[:3]
    generator = torch.Generator().manual_seed(1)
    kinds = torch.float64, torch.float64, torch.complex128
    mix = [
        torch.randn(x.shape, dtype=k, generator=generator).to(x)
        for x, k in zip(found, kinds, strict=True)
    ]
    gradients = torch.autograd.grad(found, inputs, mix)
    return dict(zip(NAMES, (x.detach().cpu() for x in (*found, *gradients)), strict=True))


def require_near(found, expected, dtype):
    tolerance = 1e-10 if dtype == torch.complex128 else 1e-3
    for name in NAMES:
        error = torch.linalg.vector_norm(found[name] - expected[name])
        assert error <= tolerance * (torch.linalg.vector_norm(expected[name]) + 1e-3), name
