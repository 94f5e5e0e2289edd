"""Named profiles, for the simulator to draw and for a receiver to expect."""

from typing import Literal

Profile = Literal["urban", "unsynchronised", "cheap-oscillators", "cell-free-book"]
#: The delay spread and the largest timing error in ns, and the largest carrier offset in Hz.
PROFILES = {
    "urban": (130.0, 250.0, 200.0),
    "unsynchronised": (300.0, 500.0, 200.0),
    "cheap-oscillators": (300.0, 500.0, 10_000.0),
    "cell-free-book": (0.0, 0.0, 0.0),
}


def has_delays(profile: Profile | None) -> bool:
    """Whether signals take time to travel under it. The book's channels are flat."""
    return profile is not None and any(PROFILES[profile])
