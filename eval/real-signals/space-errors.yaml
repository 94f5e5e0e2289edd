# What a wrong covariance costs.
receivers:
  - evidence
  - robust
  - {name: robust, label: "robust, none", ignore_covariance: true}
scenario:
  {angular_spread_deg: 10, num_aps: 4, num_antennas: 8, power_control: target, target_snr_db: -7,
   max_power_mw: 1.0e+9}
cases:
  5° off: {angle_error_deg: 5}
  20° off: {angle_error_deg: 20}
  phases within 30°: {phase_error_deg: 30}
  no calibration: {phase_error_deg: 180}
num_windows: 128
seed: 41
figures: [misses]
