"""Whether samples fit the pilots, the gains and the noise power that they came with."""
