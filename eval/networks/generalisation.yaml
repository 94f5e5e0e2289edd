# One checkpoint on other systems. None of the first four geometries occurs in its training.
receivers: [vb, unfolded-vb, evidence, detection-bound, mmse-genie]
cases:
  L=8 Nr=3 N=300: {num_aps: 8, num_antennas: 3, num_ues: 300}
  L=36 Nr=1 N=80: {num_aps: 36, num_antennas: 1, num_ues: 80}
  L=12 W=32 T=29-32: {num_aps: 12, window_length: 32, min_pilot_length: 29, max_pilot_length: 32}
  N=100 W=16 T=10-16: {num_ues: 100, window_length: 16, min_pilot_length: 10, max_pilot_length: 16}
  K=5: {num_active: 5}
  K=60: {num_active: 60}
  no power control: {power_control: none}
num_windows: 2016
seed: 3
figures: [misses, nmse]
