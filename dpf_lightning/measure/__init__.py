"""The answer and its error, from the particles that a flow or a left function guides."""
