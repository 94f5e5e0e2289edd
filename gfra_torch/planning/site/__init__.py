"""A site, learned from its own traffic: each link's gain and delays, and each UE's activity."""
