"""Run tradeoffs.yaml into results/tradeoffs. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "tradeoffs", "--out", "results/tradeoffs", *sys.argv[1:]]))
