"""Where the occasions lie in a capture: by the standard, and by their bursts."""
