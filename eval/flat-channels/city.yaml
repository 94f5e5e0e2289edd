# What keeping only each AP's strongest links costs, on 4 km², where all links still fit.
receivers: [evidence]
scenario:
  {num_aps: 80, num_ues: 800, num_active: 80, area_side_m: 2000, max_power_mw: 40}
sweep:
  links_per_ap: [32, 64, 128, null]
num_windows: 160
chunk_windows: 16
seed: 31
figures: [misses]
