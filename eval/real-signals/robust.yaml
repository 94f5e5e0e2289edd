# The scenarios of air.yaml on more windows and pilots, with the trained network and what training adds.
receivers:
  - evidence
  - robust
  - unfolded-robust
  - {name: unfolded-robust, label: the same untrained, untrained: true, fallback: false}
cases:
  the paper's, 20 mW: {max_power_mw: 20}
  urban, 20 mW: {profile: urban, max_power_mw: 20}
  urban, 100 mW: {profile: urban}
  unsynchronised, 20 mW: {profile: unsynchronised, max_power_mw: 20}
  cheap oscillators, 20 mW: {profile: cheap-oscillators, max_power_mw: 20}
  urban, no power control: {profile: urban, power_control: none}
  urban, wrong gains and noise:
    {profile: urban, max_power_mw: 40, gain_bias_db: -6, gain_error_db: 4, noise_error_db: 3}
num_windows: 2048
max_errors: 800
seed: 21
figures: [misses, own_threshold]
