# What a design that allows for delays adds, where there are some.
receivers: [robust]
scenario: {deployment_seed: 0, pilot_seed: 0, mean_power_mw: 0.4, profile: urban}
cases:
  exponent 0.5: {power_control: fractional, power_exponent: 0.5}
  designed: {design: {}}
  designed for delays: {design: {profile: urban}}
num_windows: 768
seed: 25
figures: [misses]
