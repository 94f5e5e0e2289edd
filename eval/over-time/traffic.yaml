# How many packets arrive, and how soon? Packets of 80 bits, with up to three tries.
job: traffic
receivers:
  - aloha
  - {name: aloha, num_channels: 24, label: "aloha, 24 channels"}
  - {name: vb, decode: once, label: vb}
  - evidence
  - {name: evidence, track: true}
scenario: {payload_bits: 80, max_power_mw: 10, deployment_seed: 0, pilot_seed: 0}
traffic: {max_tries: 3, queue_length: 4, deadline_slots: 10}
sweep: {load: [1, 8, 16, 24, 32, 40, 48, 56]}
num_slots: 160
run_slots: 40
warm_up_slots: 10
