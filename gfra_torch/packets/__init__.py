"""Packets: their format, and the receivers that deliver them."""
