"""The detection bound without simulation, and the least that meets a target."""
