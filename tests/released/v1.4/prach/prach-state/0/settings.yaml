format_version: 1
cells:
- A1-30
num_occasions: 2
false_alarm: 0.001
seed: 0
