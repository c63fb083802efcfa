"""Sequential evolution of a flow by the time-dependent variational principle."""
