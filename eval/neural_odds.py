"""Whether log-odds mean what they say: the share of senders among UEs of each probability.

Usage: python eval/neural_odds.py [WINDOWS]
"""

import sys

import torch

import gfra_torch as gfra

WINDOWS = int(sys.argv[1]) if sys.argv[1:] else 512

EDGES = torch.tensor([0.003, 0.03, 0.2, 0.5, 0.8, 0.97])
PROFILES = None, "urban", "unsynchronised", "cheap-oscillators"

batches = [
    gfra.Scenario(profile=profile, max_power_mw=20).sample(min(16, WINDOWS), seed=43, index=index)
    for index, profile in enumerate(PROFILES * max(1, WINDOWS // 64))
]
sent = torch.cat([batch.truth.active for batch in batches])
for name in ("robust", "unfolded-neural"):
    receiver = gfra.receiver(name)
    said = torch.cat([receiver(batch.observation).score for batch in batches]).sigmoid()
    groups = torch.bucketize(said, EDGES)
    print(name)
    for group in groups.unique():
        some = groups == group
        share = sent[some].float().mean()
        print(f"  {int(some.sum()):6} UEs: said {said[some].mean():.2%}, sent {share:.2%}")
