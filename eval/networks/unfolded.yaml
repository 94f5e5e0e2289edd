# The trained networks against the algorithm that they unfold, over the paper's powers.
receivers: [vb, unfolded-paper, unfolded-vb, mmse-genie]
sweep:
  max_power_mw: [100, 200, 450]
num_windows: 2016
seed: 2
figures: [misses, nmse]
