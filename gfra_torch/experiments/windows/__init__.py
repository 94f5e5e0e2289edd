"""The job of `gfra eval`: receivers on simulated windows."""
