"""A left function that is learned from the clones which it steers. It needs no density."""
