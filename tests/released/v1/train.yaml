format_version: 1
model:
  architecture: {num_layers: 2}
data:
  scenario: {num_aps: 3, num_ues: 8, num_active: 2, area_side_m: 400}
  batch_size: 2
  steps_per_epoch: 2
  validation_batches: 1
trainer: {max_epochs: 1, enable_progress_bar: false}
