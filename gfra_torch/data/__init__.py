"""What passes between the stages: the observation, the truth behind it, and the estimate."""
