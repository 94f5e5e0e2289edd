"""Run paper.yaml into results/paper. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "paper", "--out", "results/paper", *sys.argv[1:]]))
