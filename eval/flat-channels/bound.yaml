# How close evidence comes to the bounds, and whether its probabilities mean what they say.
receivers: [evidence, unfolded-evidence, detection-bound, mmse-genie]
cases:
  20 mW, K=20: {max_power_mw: 20}
  100 mW, K=60: {num_active: 60}
  100 mW, K=20: {}
  100 mW, K=0: {num_active: 0}
num_windows: 4096
seed: 10
figures: [misses, reliability]
