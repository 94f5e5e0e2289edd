format_version: 1
job: unsourced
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
num_senders: 100
eb_n0_db: null
code: {}
sweep: {}
cases:
  one AP:
    num_aps: 1
    num_antennas: 50
    sweep:
      num_senders,eb_n0_db,num_frames:
      - - 100
        - -13.1
        - 32
      - - 100
        - -12.8
        - 32
      - - 300
        - -12.6
        - 8
      - - 300
        - -12.2
        - 8
      - - 500
        - -12.3
        - 6
      - - 500
        - -11.8
        - 6
      - - 500
        - -11.4
        - 6
      - - 800
        - -10.5
        - 6
      - - 800
        - -10.0
        - 6
      - - 800
        - -9.5
        - 6
  cell-free:
    area_side_m: 550
    ap_height_m: 13.35
    angular_spread_deg: 10
    shadowing_distance_m: 9
    noise_density_dbm_hz: -144
    power_control: none
    num_frames: 24
    sweep:
      max_power_mw:
      - 0.14
      - 0.2
    ap_positions: &grid [
      [39.3, 39.3], [39.3, 117.9], [39.3, 196.4], [39.3, 275.0], [39.3, 353.6], [39.3, 432.1], [39.3, 510.7],
      [117.9, 39.3], [117.9, 117.9], [117.9, 196.4], [117.9, 275.0], [117.9, 353.6], [117.9, 432.1], [117.9, 510.7],
      [196.4, 39.3], [196.4, 117.9], [196.4, 196.4], [196.4, 275.0], [196.4, 353.6], [196.4, 432.1], [196.4, 510.7],
      [275.0, 39.3], [275.0, 117.9], [275.0, 196.4], [275.0, 275.0], [275.0, 353.6], [275.0, 432.1], [275.0, 510.7],
      [353.6, 39.3], [353.6, 117.9], [353.6, 196.4], [353.6, 275.0], [353.6, 353.6], [353.6, 432.1], [353.6, 510.7],
      [432.1, 39.3], [432.1, 117.9], [432.1, 196.4], [432.1, 275.0], [432.1, 353.6], [432.1, 432.1], [432.1, 510.7],
      [510.7, 39.3], [510.7, 117.9], [510.7, 196.4], [510.7, 275.0], [510.7, 353.6], [510.7, 432.1], [510.7, 510.7]]
  cell-free with urban delays:
    area_side_m: 550
    ap_height_m: 13.35
    angular_spread_deg: 10
    shadowing_distance_m: 9
    noise_density_dbm_hz: -144
    power_control: none
    num_frames: 16
    sweep:
      max_power_mw:
      - 0.14
      - 0.2
      - 0.3
    ap_positions: *grid
    profile: urban
num_frames: 16
chunk_frames: 1
target: 0.05
seed: 0
style: screen
