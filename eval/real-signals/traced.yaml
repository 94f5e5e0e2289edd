# One site of ray-traced paths. Give yours with --scenario.paths; without, it is a flat drop.
receivers:
  - evidence
  - robust
  - unfolded-robust
  - unfolded-neural
  - {name: robust, label: learned site, site_windows: 512}
scenario: {deployment_seed: 0, pilot_seed: 0, power_control: none, max_power_mw: 1}
num_windows: 512
seed: 24
figures: [misses]
