# TS 38.104's test of missed preambles and false alarms in seven cells, and a crowd in two of them.
job: prach
