"""The delays that a receiver expects, and the waveforms that they make of a pilot."""
