# Pilots and powers for one site, all at the same energy.
receivers: [evidence]
scenario: {deployment_seed: 0, pilot_seed: 0, mean_power_mw: 0.4}
cases:
  the paper's rule: {}
  exponent 0.7: {power_control: fractional, power_exponent: 0.7}
  exponent 0.5: {power_control: fractional, power_exponent: 0.5}
  exponent 0.3: {power_control: fractional, power_exponent: 0.3}
  exponent 0.5, Zadoff-Chu: {power_control: fractional, power_exponent: 0.5, pilots: zadoff-chu}
  designed powers: {design: {keep_pilots: true}}
  designed, constant modulus: {design: {constant_modulus: true}}
  designed: {design: {}}
num_windows: 1024
seed: 25
figures: [misses]
