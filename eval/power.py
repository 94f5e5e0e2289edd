"""Run power.yaml into results/power. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "power", "--out", "results/power", *sys.argv[1:]]))
