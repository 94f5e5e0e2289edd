# Misses against the bits that each AP sends: quantised samples, or its few likeliest columns.
receivers:
  - {name: evidence, label: no limit}
  - {name: evidence, label: "forwarding, 1-bit", forward_bits: 1}
  - {name: evidence, label: "forwarding, 2-bit", forward_bits: 2}
  - {name: evidence, label: "forwarding, 3-bit", forward_bits: 3}
  - {name: evidence, label: "forwarding, 4-bit", forward_bits: 4}
  - {name: evidence, label: "forwarding, 6-bit", forward_bits: 6}
  - {name: evidence, label: "short fusion, 2 columns", send_columns: 2}
  - {name: evidence, label: "short fusion, 4 columns", send_columns: 4}
  - {name: evidence, label: "short fusion, 8 columns", send_columns: 8}
  - {name: evidence, label: "short fusion, 16 columns", send_columns: 16}
scenario: {max_power_mw: 20}
num_windows: 512
seed: 30
figures: [fronthaul]
