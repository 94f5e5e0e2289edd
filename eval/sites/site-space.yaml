# A site that learns its links' directions from 512 windows, against one that leaves them out.
receivers:
  - {name: robust, label: "site, no directions", site_windows: 512, ignore_covariance: true}
  - {name: robust, label: site, site_windows: 512}
scenario:
  {angular_spread_deg: 10, spatial_covariance: false, num_aps: 4, num_antennas: 8,
   power_control: target, target_snr_db: -7, max_power_mw: 1.0e+9, deployment_seed: 0, pilot_seed: 0}
num_windows: 256
seed: 42
figures: [misses]
