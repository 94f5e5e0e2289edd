model:
  architecture: {num_layers: 2}
  fusion: {class_path: gfra_torch.steps.fusion.MasterFusion}
data:
  scenario: {num_aps: 3, num_ues: 8, num_active: 2}
  batch_size: 1
  steps_per_epoch: 1
  validation_batches: 1
trainer: {max_epochs: 1}
