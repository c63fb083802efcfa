"""Lightning modules, callbacks and the run directory."""
