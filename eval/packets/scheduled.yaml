# 10 scheduled users beside 20 grant-free senders: sharing all symbols, alone, or with half each.
receivers: [{name: evidence, label: joint, decode: joint}]
scenario: {payload_bits: 48, max_power_mw: 20}
cases:
  shared: {num_scheduled: 10, num_ues: 210}
  grant-free alone: {}
  scheduled alone: {num_scheduled: 10, num_active: 0, num_ues: 210}
  grant-free, half the symbols:
    {window_length: 12, min_pilot_length: 8, max_pilot_length: 12, num_symbols: 48}
  scheduled, half the symbols:
    {num_scheduled: 10, num_active: 0, num_ues: 210, window_length: 12, pilot_length: 12,
     num_symbols: 48}
num_windows: 160
seed: 29
figures: [packets]
