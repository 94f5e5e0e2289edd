"""The two operations that take the time, on plain tensors, with a folder for each back end."""
