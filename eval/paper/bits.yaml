# Data carried by the choice of offset.
receivers: [vb, evidence]
scenario: {offset_bits: true}
sweep:
  max_power_mw: [5, 20, 100]
num_windows: 192
seed: 14
figures: [bits]
