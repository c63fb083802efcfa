"""Looking where neither the flow nor its particles go."""
