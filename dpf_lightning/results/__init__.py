"""A finished run: its numbers, its history and its ensemble."""
