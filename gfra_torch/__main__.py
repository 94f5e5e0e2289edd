"""`python -m gfra_torch` is the `gfra` program."""

import sys

from gfra_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
