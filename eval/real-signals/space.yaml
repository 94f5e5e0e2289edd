# What directions win, against the angular spread, with 32 antennas split between fewer or more APs.
receivers:
  - {name: evidence, label: no covariance, ignore_covariance: true}
  - evidence
  - detection-bound
scenario: {power_control: fractional, power_exponent: 0.7, mean_power_mw: 0.3, area_side_m: 700}
sweep:
  angular_spread_deg: [5, 10, 20, 40]
cases:
  2 × 16: {num_aps: 2, num_antennas: 16}
  4 × 8: {num_aps: 4, num_antennas: 8}
  8 × 4: {num_aps: 8, num_antennas: 4}
  16 × 2: {num_aps: 16, num_antennas: 2}
num_windows: 128
seed: 40
figures: [misses, nmse]
