# Packets of 80 bits in 96 symbols, against power and against load.
receivers:
  - {name: vb, label: "vb, then decoding", decode: once}
  - {name: evidence, label: "evidence, then decoding", decode: once}
  - {name: evidence, label: joint, decode: joint}
  - {name: mmse-genie, label: genie, decode: genie}
scenario: {payload_bits: 80}
cases:
  20 senders: {sweep: {max_power_mw: [10, 20, 50, 100]}}
  100 mW: {sweep: {num_active: [10, 25, 40, 55, 70]}}
num_windows: 48
chunk_windows: 16
seed: 26
figures: [packets]
