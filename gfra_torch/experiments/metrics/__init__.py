"""What a receiver got right and wrong: counts, rates and their intervals."""
