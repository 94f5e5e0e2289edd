# Sizes and channels that unfolded-robust was not trained on.
receivers: [robust, unfolded-robust]
scenario: {profile: urban, max_power_mw: 40}
cases:
  L=8 Nr=3 N=300: {num_aps: 8, num_antennas: 3, num_ues: 300, max_power_mw: 200}
  L=36 Nr=1 N=80: {num_aps: 36, num_antennas: 1, num_ues: 80}
  W=16 T=10-16: {num_ues: 100, window_length: 16, min_pilot_length: 10, max_pilot_length: 16}
  Zadoff-Chu, 3-bit ADC: {pilots: zadoff-chu, adc_bits: 3}
num_windows: 384
seed: 22
figures: [misses]
