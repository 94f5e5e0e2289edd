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
    fusion: master
    num_layers: 10
    trainable:
    - fusion
    - threshold
    update: paper
trainer:
  enable_progress_bar: false
  max_epochs: 2
