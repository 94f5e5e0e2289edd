# Down to a miss rate of 1e-4. Each receiver runs until it has made 200 misses.
receivers: [vb, evidence, detection-bound]
sweep:
  max_power_mw: [5, 10, 20, 40, 80, 160]
num_windows: 100000
max_errors: 200
seed: 12
figures: [misses]
