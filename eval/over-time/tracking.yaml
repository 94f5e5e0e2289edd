# What does memory win in detection? Each UE that is on sends in every slot.
job: traffic
receivers: [evidence, {name: evidence, track: true}]
scenario: {max_power_mw: 12}
traffic: {arrivals: bursty, load: 20}
cases:
  senders stay: {}
  independent slots: {stay_probability: 0.1}
  every tenth slot: {arrivals: periodic}
num_slots: 3200
run_slots: 100
