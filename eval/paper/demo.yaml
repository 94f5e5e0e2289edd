# A first look, in under a minute: the paper's receiver, this project's, and the floor for NMSE.
receivers: [vb, evidence, mmse-genie]
sweep:
  max_power_mw: [5, 20, 100]
num_windows: 64
seed: 1
figures: [misses, nmse]
