"""Run fixed_threshold.yaml into results/fixed_threshold. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "fixed_threshold", "--out", "results/fixed_threshold", *sys.argv[1:]]))
