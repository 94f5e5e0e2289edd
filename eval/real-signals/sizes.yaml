# Every receiver from 1 to 128 antennas, 1 to 40 APs, 100 to 2,000 UEs and pilots of 16 to 128
# symbols. A case is named by its APs × antennas, and by the SNR of a symbol at the master AP.
receivers:
  - vb
  - unfolded-vb
  - amp-distributed
  - amp-central
  - covariance-ml
  - evidence
  - unfolded-evidence
  - robust
  - unfolded-robust
  - auto
  - air-bound
scenario:
  {num_aps: 1, num_antennas: 64, num_ues: 300, num_active: 15, area_side_m: 300,
   power_control: target, target_snr_db: -11, max_power_mw: 1000000000}
cases:
  1×64, −11 dB: {}
  1×64, 40 dB: {target_snr_db: 40}
  1×64, no power control: {power_control: none, target_snr_db: null, max_power_mw: 10}
  1×64, urban, −10 dB: {profile: urban, target_snr_db: -10}
  1×128, N=2000, W=128, −12 dB:
    {num_antennas: 128, num_ues: 2000, num_active: 100, target_snr_db: -12,
     window_length: 128, min_pilot_length: 128, max_pilot_length: 128}
  2×32, urban, wrong gains and noise, −8 dB:
    {num_aps: 2, num_antennas: 32, profile: urban, target_snr_db: -8,
     gain_bias_db: -6, gain_error_db: 4, noise_error_db: 3}
  4×16, urban, −6 dB:
    {num_aps: 4, num_antennas: 16, num_ues: 200, num_active: 20, area_side_m: 450, profile: urban,
     target_snr_db: -6}
  8×8, unsynchronised, −3 dB:
    {num_aps: 8, num_antennas: 8, num_ues: 200, num_active: 20, area_side_m: 630,
     profile: unsynchronised, target_snr_db: -3}
  10×4, N=1000, W=48, −4 dB:
    {num_aps: 10, num_antennas: 4, num_ues: 1000, num_active: 30, area_side_m: 700,
     target_snr_db: -4, window_length: 48, min_pilot_length: 47, max_pilot_length: 48}
  40×1, N=100, W=16, 6 dB:
    {num_aps: 40, num_antennas: 1, num_ues: 100, num_active: 10, area_side_m: 1400,
     target_snr_db: 6, window_length: 16, min_pilot_length: 16, max_pilot_length: 16}
  1×1, N=100, 20 dB: {num_antennas: 1, num_ues: 100, num_active: 3, target_snr_db: 20}
num_windows: 64
chunk_windows: 16
seed: 30
figures: [misses, own_threshold]
