"""Channel priors: the waveforms that stand for each column, and each link's variance on them."""
