# What level does an unsourced code need? 100 bits in 3,200 symbols, at 5 % misses and false messages.
job: unsourced
cases:
  one AP:
    num_aps: 1
    num_antennas: 50
    sweep:
      num_senders,eb_n0_db,num_frames:
        - [100, -13.1, 32]
        - [100, -12.8, 32]
        - [300, -12.6, 8]
        - [300, -12.2, 8]
        - [500, -12.3, 6]
        - [500, -11.8, 6]
        - [500, -11.4, 6]
        - [800, -10.5, 6]
        - [800, -10.0, 6]
        - [800, -9.5, 6]
  # The test of CEFURA (Gkagkos, Chamberland, Georghiades and Narayanan): APs on a grid.
  cell-free: &cell-free
    area_side_m: 550
    ap_height_m: 13.35
    angular_spread_deg: 10
    shadowing_distance_m: 9
    noise_density_dbm_hz: -144
    power_control: none
    num_frames: 24
    sweep: {max_power_mw: [0.14, 0.2]}
    ap_positions: [
      [39.3, 39.3], [39.3, 117.9], [39.3, 196.4], [39.3, 275.0], [39.3, 353.6], [39.3, 432.1],
      [39.3, 510.7], [117.9, 39.3], [117.9, 117.9], [117.9, 196.4], [117.9, 275.0],
      [117.9, 353.6], [117.9, 432.1], [117.9, 510.7], [196.4, 39.3], [196.4, 117.9],
      [196.4, 196.4], [196.4, 275.0], [196.4, 353.6], [196.4, 432.1], [196.4, 510.7],
      [275.0, 39.3], [275.0, 117.9], [275.0, 196.4], [275.0, 275.0], [275.0, 353.6],
      [275.0, 432.1], [275.0, 510.7], [353.6, 39.3], [353.6, 117.9], [353.6, 196.4],
      [353.6, 275.0], [353.6, 353.6], [353.6, 432.1], [353.6, 510.7], [432.1, 39.3],
      [432.1, 117.9], [432.1, 196.4], [432.1, 275.0], [432.1, 353.6], [432.1, 432.1],
      [432.1, 510.7], [510.7, 39.3], [510.7, 117.9], [510.7, 196.4], [510.7, 275.0],
      [510.7, 353.6], [510.7, 432.1], [510.7, 510.7]]
  cell-free with urban delays:
    <<: *cell-free
    profile: urban
    num_frames: 16
    sweep: {max_power_mw: [0.14, 0.2, 0.3]}
