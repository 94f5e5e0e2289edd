# How much power vb-local needs for the paper's miss rate of 0.08 %.
receivers: [vb-local]
cases:
  all: {power_control: all, sweep: {max_power_mw: [1000, 3000]}}
  active: {power_control: active, sweep: {max_power_mw: [1000, 3000]}}
num_windows: 3072
seed: 1
figures: [own_threshold]
