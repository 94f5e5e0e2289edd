"""The `gfra` program."""
