"""Whole receivers. They know nothing of simulation, files, Lightning or plots."""
