"""Ways of access that build on the receivers: over many slots, and with no identity."""
