# Shorter pilots in the same window: less energy, and more offsets to search.
receivers: [vb, unfolded-vb, evidence, amp-central, covariance-ml, detection-bound]
scenario:
  max_power_mw: 20
sweep:
  pilot_length: [12, 16, 20, 24]
num_windows: 160
seed: 7
figures: [misses]
