"""The left function l, and the clones that it steers."""
