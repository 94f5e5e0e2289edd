# The paper's figures where its power rule runs over the senders, and not over all UEs.
receivers: [vb, vb-local]
scenario: {power_control: active}
sweep:
  max_power_mw: [100, 200, 300, 450]
num_windows: 3072
max_errors: 120
seed: 1
