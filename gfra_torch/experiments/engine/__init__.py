"""Running any job in chunks that are saved, resumed and spread over workers."""
