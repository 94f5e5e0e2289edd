"""Run baselines.yaml into results/baselines. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "baselines", "--out", "results/baselines", *sys.argv[1:]]))
