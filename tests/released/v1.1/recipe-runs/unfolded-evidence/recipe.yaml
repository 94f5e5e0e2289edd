# The recipe of unfolded-evidence up to version 1.2, for the runs that were begun with it.
model:
  architecture: {algorithm: evidence, num_layers: 4}
  learning_rate: 0.03
trainer:
  max_epochs: 5
data:
  seed: 0
  ranges:
    max_power_mw: [10, 200]
    num_active: [5, 45]
  cases:
    - {num_active: 20}
    - {num_active: 20}
    - {num_active: 20, max_power_mw: 20}
    - {}
    - {num_aps: 10, num_antennas: 4, num_ues: 150, num_active: 20}
    - {power_control: none, num_active: 20, max_power_mw: 10}
  steps_per_epoch: 80
  validation_batches: 12
