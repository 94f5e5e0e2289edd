# What the trained network gives up in the paper's own model, where evidence is at the bound.
receivers: [evidence, robust, unfolded-neural]
scenario: {max_power_mw: 20}
num_windows: 1536
chunk_windows: 16
seed: 41
figures: [misses, own_threshold]
