"""Learning a site, and choosing its pilots and powers."""
