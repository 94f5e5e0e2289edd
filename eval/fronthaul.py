"""Runs flat-channels/fronthaul.py."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).parent / "flat-channels/fronthaul.py"), run_name=__name__)
