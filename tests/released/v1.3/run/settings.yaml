format_version: 1
model: {architecture: {algorithm: robust, num_layers: 2}}
trainer: {max_epochs: 2, enable_progress_bar: false}
data:
  scenario: {num_aps: 5, num_ues: 24, num_active: 4, window_length: 12, min_pilot_length: 9, max_pilot_length: 12, area_side_m: 400}
  batch_size: 2
  steps_per_epoch: 2
  validation_batches: 1
