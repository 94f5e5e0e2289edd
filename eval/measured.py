"""Run measured.yaml into results/measured. Flags are passed on to `gfra eval`."""

import sys

from gfra_torch import main

if __name__ == "__main__":
    sys.exit(main(["eval", "measured", "--out", "results/measured", *sys.argv[1:]]))
