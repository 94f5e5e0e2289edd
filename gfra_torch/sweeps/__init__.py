"""Running receivers over scenarios, in chunks that are saved and resumed."""
