format_version: 1
receivers:
- name: evidence
  label: no covariance
  ignore_covariance: true
- evidence
- detection-bound
scenario:
  num_ues: 200
  num_active: 20
  activity_probability: null
  window_length: 24
  min_pilot_length: 20
  max_pilot_length: 24
  pilot_length: null
  pilot_energy: per-symbol
  pilot_seed: null
  offset_bits: false
  max_power_mw: 100.0
  power_control: fractional
  target_snr_db: null
  power_exponent: 0.7
  mean_power_mw: 0.3
  noise_density_dbm_hz: -169.0
  bandwidth_hz: 1000000.0
  area_side_m: 700.0
  ap_height_m: 10.0
  wrap_around: true
  gain_at_1km_db: -140.6
  path_loss_exponent: 3.67
  shadowing_db: 4.0
  deployment_seed: null
  gain_table: null
  table_columns: null
  table_unit: gain-db
  table_variable: null
  table_header: null
  table_decimal: null
  gain_error_db: 0.0
  gain_bias_db: 0.0
  noise_error_db: 0.0
  rician_factor: 0.0
  antenna_correlation: 0.0
  frequency_offset_hz: 0.0
  num_aps: 20
  num_antennas: 2
sweep:
  angular_spread_deg:
  - 5
  - 10
  - 20
  - 40
cases:
  2 × 16:
    num_aps: 2
    num_antennas: 16
  4 × 8:
    num_aps: 4
    num_antennas: 8
  8 × 4:
    num_aps: 8
    num_antennas: 4
  16 × 2:
    num_aps: 16
    num_antennas: 2
num_windows: 128
max_errors: null
false_alarm: 0.001
chunk_windows: 32
seed: 40
figures:
- misses
