"""Methods that carry a density from the start to the end."""
