"""Run load.yaml into results/load. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "load", "--out", "results/load", *sys.argv[1:]]))
