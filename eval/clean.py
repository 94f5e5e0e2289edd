"""Runs real-signals/clean.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).parent / "real-signals/clean.py"), run_name=__name__)
