"""What passes between the stages, and what all of them use."""
