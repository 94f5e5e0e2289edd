# A table of gains in place of the random drop. The one that ships is synthetic; give your own
# with --scenario.gain_table.
receivers: [vb, unfolded-vb, evidence, detection-bound, mmse-genie]
scenario:
  gain_table: ../example_gains_db.csv
cases:
  power control: {power_control: all}
  no power control: {power_control: none}
num_windows: 64
seed: 4
figures: [misses, nmse]
