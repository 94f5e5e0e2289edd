"""Run unfolded.yaml into results/unfolded. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "unfolded", "--out", "results/unfolded", *sys.argv[1:]]))
