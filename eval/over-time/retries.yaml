# What does it win to combine a packet's tries?
job: traffic
receivers: [evidence, {name: evidence, track: true}]
scenario: {payload_bits: 80, max_power_mw: 10}
traffic: {load: 16, max_tries: 2}
cases:
  one site: {deployment_seed: 0, pilot_seed: 0}
  the same at 8 mW: {deployment_seed: 0, pilot_seed: 0, max_power_mw: 8}
  a new site each run: {}
num_slots: 1280
run_slots: 40
warm_up_slots: 10
