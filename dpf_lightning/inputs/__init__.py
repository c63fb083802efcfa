"""Reading configs, numbers and sample files as people write them."""
