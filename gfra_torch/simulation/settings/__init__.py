"""Every setting of a simulation and its checks, one file for each subject."""
