# What does it cost to know no gains, with new positions in every window?
receivers: [{name: vb, blind: true, label: vb blind}, unknown-gains, evidence, robust]
scenario: {power_control: target, target_snr_db: 0, max_power_mw: 1.0e+9}
sweep: {target_snr_db: [0, 5]}
cases: {flat: {}, urban: {profile: urban}}
num_windows: 320
figures: [misses]
