# Channel models, sizes and grids that unfolded-neural was not trained on.
receivers: [robust, unfolded-neural]
scenario: {power_control: target, target_snr_db: 0, max_power_mw: 1000000000}
cases:
  UMa, 0 dB: {channel_model: uma, timing_error_ns: 500}
  factory InF-SH, −3 dB: {channel_model: inf-sh, timing_error_ns: 500, target_snr_db: -3}
  8×8, unsynchronised, −6 dB:
    {num_aps: 8, num_antennas: 8, area_side_m: 630, profile: unsynchronised, target_snr_db: -6}
  3×48, urban, −12 dB:
    {num_aps: 3, num_antennas: 48, area_side_m: 400, profile: urban, target_snr_db: -12}
  48×1, N=240, 96 links an AP, urban, 4 dB:
    {num_aps: 48, num_antennas: 1, num_ues: 240, num_active: 24, area_side_m: 1500,
     links_per_ap: 96, profile: urban, target_snr_db: 4}
  10×2, 18 subcarriers × 2 symbols, urban, −1 dB:
    {num_aps: 10, area_side_m: 700, profile: urban, target_snr_db: -1, num_subcarriers: 18,
     subcarrier_spacing_hz: 60000, window_length: 36, min_pilot_length: 36, max_pilot_length: 36}
num_windows: 192
chunk_windows: 16
seed: 42
figures: [misses, own_threshold]
