"""Whether log-odds mean what they say: the share of senders among UEs of each probability."""

import torch

import gfra_torch as gfra

EDGES = torch.tensor([0.003, 0.03, 0.2, 0.5, 0.8, 0.97])
PROFILES = None, "urban", "unsynchronised", "cheap-oscillators"

batches = [
    gfra.Scenario(profile=profile, max_power_mw=20).sample(16, seed=43, index=index)
    for index, profile in enumerate(PROFILES * 8)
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
