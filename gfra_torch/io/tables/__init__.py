"""Tables of gains, as people and spreadsheets save them."""
