# Against the number of senders, up to half of all UEs.
receivers:
  [vb, unfolded-vb, evidence, unfolded-evidence, amp-distributed, amp-central, covariance-ml,
   detection-bound]
sweep:
  num_active: [20, 40, 60, 80, 100]
num_windows: 256
seed: 6
figures: [misses]
