# A site learned from 512 windows of its own traffic, against robust with the true gains.
receivers: [robust, {name: robust, label: learned site, site_windows: 512}]
scenario: {deployment_seed: 0, pilot_seed: 0, max_power_mw: 20}
cases:
  the paper's: {}
  urban: {profile: urban}
num_windows: 1536
seed: 23
figures: [misses]
