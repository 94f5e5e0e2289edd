"""The reference: it runs on any device, and the other back ends are tested against it."""
