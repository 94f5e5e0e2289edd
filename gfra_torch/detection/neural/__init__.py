"""The parts of the network that infers each link's delays."""
