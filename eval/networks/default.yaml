# Whether auto and the network are as good as the best receiver. Wrong decisions count, at each
# one's own threshold.
receivers: [evidence, robust, unfolded-neural, auto]
scenario: {max_power_mw: 20}
cases:
  flat: {}
  urban: {profile: urban}
  unsynchronised: {profile: unsynchronised}
  cheap oscillators: {profile: cheap-oscillators}
  the book's: {profile: cell-free-book, max_power_mw: 10}
  8 antennas, unsynchronised:
    {profile: unsynchronised, num_aps: 8, num_antennas: 8, power_control: target,
     target_snr_db: -4, max_power_mw: 1.0e+9}
  noise stated 6 dB low: {profile: urban, noise_error_db: -6}
  carrier offsets alone: {frequency_offset_hz: 15000}
  one AP: &one
    {num_aps: 1, num_antennas: 8, area_side_m: 300, power_control: target, target_snr_db: 6,
     max_power_mw: 1.0e+9}
  one AP, urban: {<<: *one, profile: urban}
num_windows: 256
seed: 50
figures: [own_threshold]
