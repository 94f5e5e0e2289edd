# All detectors at one point: misses against false alarms, and against time.
receivers:
  [vb, vb-local, vb-gamp, unfolded-vb, evidence, unfolded-evidence, amp-distributed, amp-central,
   covariance-ml, detection-bound]
scenario: {max_power_mw: 20}
num_windows: 512
seed: 11
figures: [roc, time]
