data:
  batch_size: 2
  scenario:
    num_active: 2
    num_aps: 3
    num_ues: 8
  steps_per_epoch: 2
  validation_batches: 1
model:
  architecture:
    algorithm: robust
    num_layers: 1
trainer:
  enable_progress_bar: false
  max_epochs: 2
