# The joint receiver on more windows, and whether noise or overload makes it deliver wrong packets.
receivers:
  - {name: evidence, label: joint, decode: joint}
  - {name: mmse-genie, label: genie, decode: genie}
scenario: {payload_bits: 80}
cases:
  20 mW: {max_power_mw: 20}
  K=40: {num_active: 40}
  noise alone: {num_active: 0}
  overload, K=80: {num_active: 80, max_power_mw: 50}
num_windows: 192
seed: 27
figures: [packets]
