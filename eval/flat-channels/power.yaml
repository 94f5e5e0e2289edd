# Every kind of receiver against power, from far below the paper's range.
receivers:
  [vb, unfolded-vb, evidence, unfolded-evidence, amp-distributed, amp-central, covariance-ml,
   detection-bound, mmse-genie]
sweep:
  max_power_mw: [5, 10, 20, 50, 100, 200]
num_windows: 512
seed: 5
figures: [misses, nmse]
