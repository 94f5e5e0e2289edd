# TR 38.901's urban microcell at 3.5 GHz and the paper's sizes, on a single carrier and on grids.
receivers: [vb, amp-central, robust, air-bound]
scenario:
  {channel_model: umi, timing_error_ns: 500, power_control: target, target_snr_db: 2,
   max_power_mw: 1000000000}
sweep:
  target_snr_db: [-2, 2, 6, 10]
cases:
  single carrier: {bandwidth_hz: 720000}
  24 subcarriers × 1 symbol: {num_subcarriers: 24, subcarrier_spacing_hz: 30000}
  12 subcarriers × 2 symbols:
    {num_subcarriers: 12, subcarrier_spacing_hz: 30000, sweep: {target_snr_db: [-2, 2]}}
num_windows: 160
max_errors: 100
seed: 34
figures: [misses]
