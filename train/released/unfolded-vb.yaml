# The recipe of unfolded-vb up to version 1.2, for the runs that were begun with it.
model:
  architecture: {algorithm: vb, num_layers: 8, update: fast, fusion: squashed}
  learning_rate: 0.04
trainer:
  max_epochs: 10
data:
  seed: 0
  ranges:
    max_power_mw: [20, 600]
    num_active: [5, 60]
  cases:
    - {num_active: 20}
    - {num_active: 20}
    - {num_active: 20, max_power_mw: 100}
    - {}
    - {power_control: none}
    - {power_control: none, num_active: 20, shadowing_db: 8}
    - {num_aps: 10, num_antennas: 4, num_ues: 150}
    - {num_aps: 30, num_antennas: 1, num_ues: 120, window_length: 20, min_pilot_length: 16, max_pilot_length: 20}
  steps_per_epoch: 80
  validation_batches: 16
