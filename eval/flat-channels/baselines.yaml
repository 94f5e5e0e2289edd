# The setting that the baselines were published for: equal pilots, so no offsets. A heavy load.
receivers: [correlator, somp, oamp, amp-distributed, amp-central, covariance-ml, evidence, detection-bound]
scenario: {pilot_length: 24, num_active: 60}
num_windows: 2048
seed: 9
figures: [roc]
