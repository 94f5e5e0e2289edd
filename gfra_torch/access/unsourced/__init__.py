"""Unsourced random access: one codebook for all senders, and a list of messages."""
