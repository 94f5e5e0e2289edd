"""Run random_start.yaml into results/random_start. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "random_start", "--out", "results/random_start", *sys.argv[1:]]))
