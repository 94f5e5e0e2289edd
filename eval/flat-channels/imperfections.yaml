# Each way in which the scenario may differ from what the receivers assume, one at a time.
receivers: [vb, unfolded-vb, evidence, covariance-ml]
cases:
  error in each gain: {sweep: {gain_error_db: [0, 3, 6, 10]}}
  bias in all gains: {sweep: {gain_bias_db: [-10, -5, 5, 10]}}
  error in the noise power: {sweep: {noise_error_db: [-6, -3, 3, 6]}}
  Rician fading: {sweep: {rician_factor: [1, 10]}}
  correlated antennas: {sweep: {antenna_correlation: [0.7, 0.99]}}
  carrier offset: {sweep: {frequency_offset_hz: [5000, 10000, 20000]}}
num_windows: 224
seed: 8
figures: [misses]
