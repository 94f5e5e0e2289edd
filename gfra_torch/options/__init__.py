"""Settings from flags and YAML files, for the command line and `Experiment.load`."""
