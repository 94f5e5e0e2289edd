"""Traffic in a closed loop with a receiver, as a job of the sweep engine."""
