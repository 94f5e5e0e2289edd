"""The modules that receivers are made of, and the loop that runs them."""
