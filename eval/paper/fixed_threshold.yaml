# How the false alarms at the paper's threshold drift with power and power control.
receivers: [vb, vb-gamp]
cases:
  10 mW: {max_power_mw: 10}
  1 W: {max_power_mw: 1000}
  no power control: {power_control: none}
num_windows: 64
seed: 15
figures: [own_threshold]
