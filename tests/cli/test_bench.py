"""What `gfra bench` counts. Its times are no test's business."""

import re

from helpers import SMALL_FLAGS, may_warn


def rows(printed, start):
    lines = [line for line in printed.splitlines() if line.strip("| ").startswith(start)]
    return [[float(cell) for cell in re.findall(r"(?<= )-?\d+\.?\d*\b", line)] for line in lines]


@may_warn("reports nearly all")
def test_each_back_end_has_a_row_for_inference_and_one_for_training(cli):
    printed = cli("bench", "--parts=backends", "--repeats=1", "--num-windows=2", *SMALL_FLAGS)
    for name in ("vb", "evidence"):
        for backend in ("torch", "compiled"):
            inference, training = rows(printed, f"{name}, {backend}, cpu")
            assert (len(inference), training[0]) == (4, 2)
