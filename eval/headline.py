"""Run headline.yaml into results/headline. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "headline", "--out", "results/headline", *sys.argv[1:]]))
