"""The links' statistics: the delays that a receiver expects, and their basis expansion."""
