"""Memory from slot to slot: who is likely to send, and what failed packets said."""
