# Packets over links with delays.
receivers:
  - {name: vb, label: "vb, then decoding", decode: once}
  - {name: robust, label: "robust, then decoding", decode: once}
  - {name: robust, label: joint, decode: joint}
  - {name: unfolded-neural, label: "the network, then decoding", decode: once}
  - {name: unfolded-neural, label: "joint, with the network", decode: joint}
  - {name: mmse-genie, label: genie, decode: genie}
scenario: {payload_bits: 80, profile: urban}
num_windows: 128
seed: 28
figures: [packets]
