"""Files and settings."""
