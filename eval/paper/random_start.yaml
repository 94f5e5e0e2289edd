# vb from the paper's random start, on the same windows as paper.yaml.
receivers: [{name: vb, label: vb from a random start, start_seed: 0}]
sweep:
  max_power_mw: [100, 450]
num_windows: 512
seed: 1
figures: [own_threshold]
