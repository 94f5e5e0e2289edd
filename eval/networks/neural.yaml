# The trained network against robust, in scenarios of the kinds that it was trained on.
receivers: [robust, unfolded-neural]
cases:
  urban, 20 mW: {profile: urban, max_power_mw: 20}
  unsynchronised, 20 mW: {profile: unsynchronised, max_power_mw: 20}
  cheap oscillators, 20 mW: {profile: cheap-oscillators, max_power_mw: 20}
  urban, wrong gains and noise:
    {profile: urban, max_power_mw: 40, gain_bias_db: -6, gain_error_db: 4, noise_error_db: 3}
  urban, no power control, 3 mW: {profile: urban, power_control: none, max_power_mw: 3}
  UMi, −1 dB: &umi
    {channel_model: umi, timing_error_ns: 500, power_control: target, target_snr_db: -1,
     max_power_mw: 1000000000}
  UMi, 5 dB: {<<: *umi, target_snr_db: 5}
  UMi, 24 subcarriers × 1 symbol, 0 dB:
    {<<: *umi, target_snr_db: 0, num_subcarriers: 24, subcarrier_spacing_hz: 30000}
  UMi, 12 subcarriers × 2 symbols, 0 dB:
    {<<: *umi, target_snr_db: 0, num_subcarriers: 12, subcarrier_spacing_hz: 30000}
num_windows: 512
chunk_windows: 16
seed: 40
figures: [misses, own_threshold]
