"""Run bound.yaml into results/bound. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "bound", "--out", "results/bound", *sys.argv[1:]]))
