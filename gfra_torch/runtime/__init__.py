"""How work runs: the back end, the precision, the threads and the chunks. No mathematics."""
