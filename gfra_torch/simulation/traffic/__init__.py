"""Packets over many slots: when they arrive, how they wait, and how they are sent again."""
