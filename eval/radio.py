"""Runs real-signals/radio.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).parent / "real-signals/radio.py"), run_name=__name__)
