"""The job of `gfra eval prach`: detectors of preambles on simulated occasions."""
