# The paper's two figures: misses and NMSE against the largest transmit power.
receivers: [vb, vb-local, vb-gamp, vb-gamp-local, vb-genie, mmse-genie]
sweep:
  max_power_mw: [100, 200, 300, 450]
num_windows: 8192
max_errors: 270
seed: 1
