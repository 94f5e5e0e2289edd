# The shipped unfolded-robust: six layers on a mixture of profiles, loads, powers and model errors.
# Most batches are of a smaller site with the paper's density, which costs half as much.
model:
  architecture: {algorithm: robust, num_layers: 6}
  learning_rate: 0.03
  detection_weight: 3
  offset_weight: 0.05
  loss_floor: 0.01
trainer:
  max_epochs: 14
data:
  seed: 0
  scenario: {num_aps: 14, num_ues: 140, area_side_m: 840}
  ranges:
    max_power_mw: [12, 150]
    num_active: [12, 24]
  cases:
    - {max_power_mw: 16}
    - {profile: urban}
    - {profile: urban, max_power_mw: 100}
    - {profile: urban, num_aps: 20, num_ues: 200, area_side_m: 1000, num_active: 20}
    - {profile: unsynchronised}
    - {profile: cheap-oscillators}
    - {profile: cheap-oscillators, max_power_mw: 20, num_active: 18}
    - {profile: urban, power_control: none}
    - {profile: urban, power_control: none, num_active: 22, max_power_mw: 100}
    - {profile: urban, power_control: none, num_aps: 20, num_ues: 200, area_side_m: 1000, num_active: 24}
    - {profile: urban, gain_bias_db: -6, gain_error_db: 4, noise_error_db: 3}
    - {profile: urban, gain_bias_db: 4, gain_error_db: 2, noise_error_db: -3}
    - {profile: urban, num_aps: 7, num_antennas: 4, num_ues: 100, area_side_m: 600}
    # Other sizes, with each UE's SNR at its master AP held at a level.
    - &array
      {num_aps: 1, num_antennas: 64, num_ues: 200, num_active: 15, area_side_m: 300,
       power_control: target, target_snr_db: -10, max_power_mw: 1000000000, profile: urban}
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
    - {<<: *array, power_control: none, target_snr_db: null, max_power_mw: 10, profile: null}
  batch_size: 8
  steps_per_epoch: 200
  validation_batches: 42
