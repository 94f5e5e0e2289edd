# The shipped unfolded-paper: the paper's Algorithm 1 at its full depth, with only the weights of
# its fusions and its threshold trained. It trains in the paper's own scenario.
model:
  architecture:
    {algorithm: vb, num_layers: 250, update: paper, fusion: master, trainable: [fusion, threshold]}
  learning_rate: 0.2
trainer:
  max_epochs: 8
data:
  seed: 0
  ranges:
    max_power_mw: [30, 450]
  batch_size: 6
  steps_per_epoch: 100
  validation_batches: 12
