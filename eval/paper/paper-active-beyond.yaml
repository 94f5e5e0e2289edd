# vb-local under the paper's own power rule, past where it crosses 0.08 % misses.
receivers: [vb-local]
scenario: {power_control: active}
sweep:
  max_power_mw: [1000]
num_windows: 16384
max_errors: 100
errors: own_misses
seed: 1
figures: [own_threshold]
