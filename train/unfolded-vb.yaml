# The shipped unfolded-vb: the fast update, and all APs' consensus read as a probability.
model:
  architecture: {algorithm: vb, num_layers: 8, update: fast, fusion: squashed, any_array: true}
  learning_rate: 0.04
trainer:
  max_epochs: 10
data:
  seed: 0
  ranges:
    max_power_mw: [20, 600]
    num_active: [5, 60]
  # Each batch takes one case, so that no constant fits one geometry alone.
  cases:
    - {num_active: 20}
    - {num_active: 20}
    - {num_active: 20, max_power_mw: 100}
    - {}
    - {power_control: none}
    - {power_control: none, num_active: 20, shadowing_db: 8}
    - {num_aps: 10, num_antennas: 4, num_ues: 150}
    - {num_aps: 30, num_antennas: 1, num_ues: 120, window_length: 20, min_pilot_length: 16, max_pilot_length: 20}
    - {num_active: 20}
    - {num_active: 20, max_power_mw: 100}
    - {num_active: 20, max_power_mw: 30}
    - {num_active: 60, max_power_mw: 100}
    - {}
    # Other sizes, with each UE's SNR at its master AP held at a level.
    - &array
      {num_aps: 1, num_antennas: 64, num_ues: 200, num_active: 15, area_side_m: 300,
       power_control: target, target_snr_db: -10, max_power_mw: 1000000000}
    - {<<: *array, num_antennas: 128, num_ues: 150, target_snr_db: 20}
    - {<<: *array, num_aps: 4, num_antennas: 16, area_side_m: 450, target_snr_db: -6}
    - {<<: *array, num_aps: 2, num_antennas: 8, num_ues: 2000, num_active: 20, target_snr_db: 0,
       window_length: 32, min_pilot_length: 32, max_pilot_length: 32}
    - {<<: *array, num_antennas: 32, num_active: 30, target_snr_db: -13,
       window_length: 128, min_pilot_length: 128, max_pilot_length: 128}
    - {<<: *array, num_aps: 40, num_antennas: 1, num_ues: 100, num_active: 10, area_side_m: 1400,
       target_snr_db: 7, window_length: 16, min_pilot_length: 15, max_pilot_length: 16}
    - {<<: *array, num_aps: 2, num_antennas: 2, num_ues: 10, num_active: 2, target_snr_db: 15,
       window_length: 8, min_pilot_length: 6, max_pilot_length: 8}
    - {<<: *array, power_control: none, target_snr_db: null, max_power_mw: 10}
  steps_per_epoch: 150
  validation_batches: 60
