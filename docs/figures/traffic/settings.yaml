format_version: 1
job: traffic
receivers:
- aloha
- name: aloha
  num_channels: 24
  label: aloha, 24 channels
- name: vb
  decode: once
  label: vb
- evidence
- name: evidence
  track: true
scenario:
  num_ues: 200
  num_active: 20
  activity_probability: null
  window_length: 24
  min_pilot_length: 20
  max_pilot_length: 24
  pilot_length: null
  pilot_energy: per-symbol
  pilot_seed: 0
  offset_bits: false
  max_power_mw: 10.0
  power_control: all
  target_snr_db: null
  noise_density_dbm_hz: -169.0
  bandwidth_hz: 1000000.0
  area_side_m: 1000.0
  ap_height_m: 10.0
  wrap_around: true
  gain_at_1km_db: -140.6
  path_loss_exponent: 3.67
  shadowing_db: 4.0
  deployment_seed: 0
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
  payload_bits: 80
  num_aps: 20
  num_antennas: 2
traffic:
  arrivals: poisson
  load: null
  stay_probability: 0.9
  burst_slots: 2000
  queue_length: 4
  max_tries: 3
  ack_slots: 0
  ack_loss: 0.0
  backoff_slots: 0
  backoff_factor: 1.0
  frame_slots: 1
  copies: 1
  deadline_slots: 10
sweep:
  load:
  - 1
  - 8
  - 16
  - 24
  - 32
  - 40
  - 48
  - 56
cases: {}
num_slots: 160
run_slots: 40
warm_up_slots: 10
false_alarm: 0.001
seed: 0
style: screen
