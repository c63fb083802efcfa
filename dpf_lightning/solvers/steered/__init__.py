"""Method `steered`: a left function is learned, and clones that it steers give the answer."""
