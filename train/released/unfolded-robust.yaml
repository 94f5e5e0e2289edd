# The recipe of unfolded-robust up to version 1.2, for the runs that were begun with it.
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
  batch_size: 8
  steps_per_epoch: 150
  validation_batches: 26
