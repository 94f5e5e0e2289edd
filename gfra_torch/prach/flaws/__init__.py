"""What an occasion holds beside preambles and white noise."""
