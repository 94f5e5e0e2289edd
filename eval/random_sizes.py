"""Runs real-signals/random_sizes.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).parent / "real-signals/random_sizes.py"), run_name=__name__)
