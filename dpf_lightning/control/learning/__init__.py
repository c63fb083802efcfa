"""Training a network on the clones that it steers."""
