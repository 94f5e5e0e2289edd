# What covariance-ml's fast solver loses against its authors' coordinate descent.
receivers:
  - covariance-ml
  - {name: covariance-ml, label: "descent, 1 AP", solver: coordinate-descent, cluster_size: 1}
  - {name: covariance-ml, label: "descent, 3 APs", solver: coordinate-descent}
  - {name: covariance-ml, label: "descent, all APs", solver: coordinate-descent, cluster_size: 20}
scenario: {pilot_length: 24}
cases:
  60 senders, 100 mW: {num_active: 60}
  20 senders, 20 mW: {max_power_mw: 20}
num_windows: 256
seed: 9
figures: [misses]
