import numpy as np
import oracles
import pytest
import torch
from helpers import SMALL

import gfra_torch as gfra


def test_columns_are_the_shifted_pilots_at_unit_norm():
    observation = SMALL.sample(1).observation
    matrix, _, _, owners = oracles.arrays(observation)
    np.testing.assert_allclose(observation.codebook.matrix, matrix, atol=1e-14)
    assert observation.codebook.column_ue.tolist() == owners.tolist()


def test_lengths_default_to_the_last_non_zero_symbol():
    book = gfra.Codebook([[1, 0, 1, 0], [0, 1, 0, 0], [1, 1, 1, 1]], 5)
    assert book.pilot_lengths.tolist() == [3, 2, 4]
    assert book.num_offsets.tolist() == [3, 4, 2]


def test_bits_survive_the_trip_through_offsets():
    pilots = np.tri(9)  # lengths 1 to 9 leave 9 down to 1 offsets
    book = gfra.Codebook(pilots, 9, offset_bits=True)
    assert book.num_bits.tolist() == [3, 3, 2, 2, 2, 2, 1, 1, 0]
    assert book.num_offsets.tolist() == [8, 8, 4, 4, 4, 4, 2, 2, 1]
    bits = torch.randint(2, (20, 9, 3), generator=torch.Generator().manual_seed(0))
    sent = torch.arange(3) < book.num_bits[:, None]
    assert torch.equal(book.decode(book.encode(bits)), bits.where(sent, -1))
    assert book.encode(torch.tensor([[0, 1, 1]] * 9))[0] == 6
    assert (book.decode(torch.full((9,), -1)) == -1).all()


@pytest.mark.parametrize(
    ("pilots", "lengths", "message"),
    [
        (np.ones((2, 5)), None, "must fit in the window of 4"),
        ([[1, 1], [0, 0]], None, "row 1 is all zero"),
        ([[1, np.nan]], None, "pilots must be finite"),
        (np.ones(3), None, r"shape \[UEs, symbols\]"),
        (np.ones((2, 3)), [3, 2], "zero-padded"),
        (np.ones((2, 3)), [3, 2.5], "whole numbers"),
        (np.ones((2, 3)), [3], r"shape \[2\]"),
    ],
)
def test_bad_pilots_are_named(pilots, lengths, message):
    with pytest.raises(gfra.InputError, match=message):
        gfra.Codebook(pilots, 4, lengths)
