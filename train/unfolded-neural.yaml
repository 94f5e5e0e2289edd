# The shipped unfolded-neural, from no weights. Most batches are of a smaller site with the paper's
# density, which costs half as much. Of TR 38.901 it sees the urban microcell alone.
model:
  architecture: {algorithm: neural, num_layers: 5, guarded: true}
  learning_rate: 0.003
  detection_weight: 15
  offset_weight: 0.03
trainer:
  max_epochs: 24
data:
  seed: 0
  scenario: {num_aps: 12, num_ues: 120, area_side_m: 775}
  ranges:
    max_power_mw: [10, 50]
    num_active: [10, 22]
  cases:
    - {}
    - {}
    - {max_power_mw: 14}
    - {max_power_mw: 18}
    - {num_aps: 20, num_ues: 200, area_side_m: 1000, max_power_mw: 15, num_active: 20}
    - &paper {num_aps: 20, num_ues: 200, area_side_m: 1000, max_power_mw: 20}
    - {profile: urban}
    - {profile: urban}
    - {profile: urban, max_power_mw: 200, num_active: 28}
    - {<<: *paper, profile: urban}
    - {profile: unsynchronised}
    - {profile: unsynchronised}
    - {<<: *paper, profile: unsynchronised}
    - {profile: cheap-oscillators}
    - {profile: cheap-oscillators}
    - {<<: *paper, profile: cheap-oscillators}
    - {profile: urban, frequency_offset_hz: 4000, min_pilot_length: 16}
    # Each impairment alone, wider bands, and more than the grid of paths holds.
    - {frequency_offset_hz: 5000}
    - {frequency_offset_hz: 10000}
    - {<<: *paper, frequency_offset_hz: 15000}
    - {frequency_offset_hz: 15000}
    - {frequency_offset_hz: 28000}
    - {timing_error_ns: 500}
    - {delay_spread_ns: 300}
    - {travel_time: true}
    - {profile: urban, bandwidth_hz: 3000000, max_power_mw: 100}
    - {profile: urban, bandwidth_hz: 180000, max_power_mw: 4}
    - {profile: unsynchronised, timing_error_ns: 1200, delay_spread_ns: 600}
    # What the receiver is told is wrong, or its radios are.
    - {profile: urban, gain_bias_db: -6, gain_error_db: 4, noise_error_db: 3}
    - {profile: unsynchronised, gain_bias_db: -3, gain_error_db: 3, noise_error_db: 1}
    - {profile: urban, gain_bias_db: 4, gain_error_db: 2, noise_error_db: -3}
    - {noise_error_db: -6}
    - {profile: urban, noise_error_db: -6}
    - {<<: *paper, profile: urban, noise_error_db: -4}
    - {profile: urban, noise_error_db: -12}
    - {profile: unsynchronised, noise_error_db: 6}
    - {profile: urban, gain_bias_db: -9}
    - {gain_bias_db: 6}
    - {gain_error_db: 3, rician_factor: 3, antenna_correlation: 0.7, adc_bits: 4}
    - {profile: urban, tone_db: 5, faulty_aps: [0, 1]}
    - {profile: urban, swap_iq: true, pilots: zadoff-chu}
    # Unequal powers, few links, and senders that are known.
    - {profile: urban, power_control: none, max_power_mw: 2}
    - {profile: unsynchronised, power_control: none}
    - {profile: urban, power_control: fractional, power_exponent: 0.6, max_power_mw: 8}
    - {profile: urban, links_per_ap: 50}
    - {profile: urban, num_scheduled: 8, num_active: 10}
    - {profile: urban, num_active: 3, max_power_mw: 6}
    # Grids.
    - {profile: urban, num_subcarriers: 24, subcarrier_spacing_hz: 30000, max_power_mw: 15}
    - {profile: unsynchronised, num_subcarriers: 12, subcarrier_spacing_hz: 60000, max_power_mw: 15}
    - {profile: urban, num_subcarriers: 24, subcarrier_spacing_hz: 60000, max_power_mw: 40}
    # TR 38.901, with each UE's SNR at its master AP held at a level.
    - &umi
      {channel_model: umi, num_drops: 24, timing_error_ns: 500, power_control: target,
       target_snr_db: -1, max_power_mw: 1000000000, bandwidth_hz: 720000}
    - {<<: *umi, target_snr_db: 1, bandwidth_hz: 1000000}
    - {<<: *umi, target_snr_db: 5, num_active: 22}
    - &grid
      {<<: *umi, bandwidth_hz: 1000000, num_subcarriers: 24, subcarrier_spacing_hz: 30000,
       target_snr_db: 0}
    - {<<: *grid, num_subcarriers: 12, target_snr_db: 1, frequency_offset_hz: 500}
    # Other sizes.
    - &array
      {num_aps: 1, num_antennas: 64, num_ues: 200, area_side_m: 300, power_control: target,
       target_snr_db: -11, max_power_mw: 1000000000, profile: urban}
    - {<<: *array, profile: null, target_snr_db: -12}
    - {<<: *array, num_antennas: 128, num_ues: 150, target_snr_db: 15, profile: unsynchronised}
    - {<<: *array, power_control: none, target_snr_db: null, max_power_mw: 0.3}
    - {<<: *array, num_aps: 2, num_antennas: 32, target_snr_db: -8, gain_bias_db: -4,
       gain_error_db: 4, noise_error_db: 2}
    - {<<: *array, num_aps: 4, num_antennas: 16, area_side_m: 450, target_snr_db: -7}
    - {<<: *array, num_aps: 4, num_antennas: 12, area_side_m: 450, target_snr_db: -5,
       profile: cheap-oscillators, rician_factor: 2, antenna_correlation: 0.6}
    - {<<: *array, num_aps: 6, num_antennas: 4, area_side_m: 550, target_snr_db: 0,
       profile: unsynchronised}
    - {<<: *array, num_aps: 2, num_antennas: 8, num_ues: 2000, target_snr_db: -1,
       window_length: 32, min_pilot_length: 32, max_pilot_length: 32}
    - {<<: *array, num_aps: 5, num_antennas: 3, area_side_m: 500, target_snr_db: -3,
       window_length: 48, min_pilot_length: 46, max_pilot_length: 48}
    - {<<: *array, num_antennas: 32, num_active: 30, target_snr_db: -15,
       window_length: 128, min_pilot_length: 128, max_pilot_length: 128}
    - {<<: *array, num_aps: 40, num_antennas: 1, num_ues: 100, num_active: 8, area_side_m: 1400,
       target_snr_db: 5, window_length: 16, min_pilot_length: 15, max_pilot_length: 16}
    - {<<: *array, num_antennas: 8, num_active: 20, target_snr_db: 6}
    - {<<: *array, num_antennas: 16, power_control: none, target_snr_db: null, max_power_mw: 10}
    - {<<: *array, num_antennas: 4, num_ues: 100, target_snr_db: 12, profile: null}
    - {<<: *array, num_antennas: 1, num_ues: 60, num_active: 3, target_snr_db: 12}
    - {<<: *array, num_aps: 2, num_antennas: 2, num_ues: 10, num_active: 2, target_snr_db: 6,
       window_length: 8, min_pilot_length: 6, max_pilot_length: 8}
  batch_size: 4
  steps_per_epoch: 500
  validation_batches: 16
