"""Jobs made of whole runs: sweep, check, compare, reproduce."""
