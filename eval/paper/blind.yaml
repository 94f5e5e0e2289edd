# What vb loses when it is not given the gains.
receivers: [vb, {name: vb, label: vb blind, blind: true}]
num_windows: 512
seed: 13
figures: [roc]
