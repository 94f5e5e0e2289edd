"""Detectors and their modules. They know nothing of simulation, files, Lightning or plots."""
