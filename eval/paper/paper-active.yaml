# The paper's figures where its power rule runs over the senders, and not over all UEs.
receivers: [vb, vb-local]
scenario: {power_control: active}
sweep:
  max_power_mw: [100, 200, 300, 450]
num_windows: 16384
max_errors: 100
errors: own_misses
seed: 1
figures: [own_threshold]
