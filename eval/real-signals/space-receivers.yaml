# Each receiver with the links' covariances and without, at an angular spread of 10°.
receivers:
  - {name: evidence, label: "evidence, none", ignore_covariance: true}
  - evidence
  - {name: robust, label: "robust, none", ignore_covariance: true}
  - robust
  - detection-bound
scenario: {angular_spread_deg: 10, power_control: target, target_snr_db: -7, max_power_mw: 1.0e+9}
cases:
  4 × 8: {num_aps: 4, num_antennas: 8}
  4 × 8, line of sight: {num_aps: 4, num_antennas: 8, rician_factor: 10}
  16 × 4: {num_aps: 16, num_antennas: 4, target_snr_db: -4}
num_windows: 256
seed: 41
figures: [misses]
