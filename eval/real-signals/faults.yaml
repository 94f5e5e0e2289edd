# What each fault of one AP in twelve costs, beside the loss of that AP.
receivers: [evidence, robust, auto]
scenario: {num_aps: 12, num_ues: 120, num_active: 12, area_side_m: 775, max_power_mw: 50}
cases:
  no fault: {}
  the AP is lost: {lose_aps: true}
  DC offset: {dc_offset_db: 0}
  tone: {tone_db: 10}
  clipping: {clip_db: -3}
  wrapping: {wrap_db: 0}
  I and Q swapped: {swap_iq: true}
  I and Q unbalanced: {iq_image_db: -10}
  3 samples late: {late_samples: 3}
  carrier offset: {ap_frequency_offset_hz: 100000}
  level jump: {level_jump_db: 15}
  a dead antenna: {last_antenna: dead}
  a copied antenna: {last_antenna: copy}
  an antenna of noise: {last_antenna: noise}
  DC offset at all APs: {dc_offset_db: 0, faulty_aps: all}
  clipping at all APs: {clip_db: -3, faulty_aps: all}
  an antenna of noise at all APs: {last_antenna: noise, faulty_aps: all}
  one antenna at all APs: {num_antennas: 1}
num_windows: 512
seed: 31
figures: [misses, own_threshold]
