# Signals as they arrive: each kind of receiver, and the bound, in each scenario.
receivers:
  [vb, amp-distributed, amp-central, oamp, covariance-ml, evidence, robust, unfolded-neural,
   air-bound]
cases:
  the paper's, 20 mW: {max_power_mw: 20}
  urban, 20 mW: {profile: urban, max_power_mw: 20}
  urban, 100 mW: {profile: urban}
  unsynchronised, 20 mW: {profile: unsynchronised, max_power_mw: 20}
  cheap oscillators, 20 mW: {profile: cheap-oscillators, max_power_mw: 20}
  urban, no power control: {profile: urban, power_control: none}
  urban, wrong gains and noise:
    {profile: urban, max_power_mw: 40, gain_bias_db: -6, gain_error_db: 4, noise_error_db: 3}
num_windows: 320
chunk_windows: 16
max_errors: 200
seed: 20
figures: [misses, nmse]
