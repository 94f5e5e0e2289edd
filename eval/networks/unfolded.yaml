# The trained network against the algorithm that it unfolds, over the paper's powers.
receivers: [vb, unfolded-vb, mmse-genie]
sweep:
  max_power_mw: [100, 200, 450]
num_windows: 2016
seed: 2
figures: [misses, nmse]
