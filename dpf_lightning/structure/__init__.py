"""What is found about a system before a run, and its horizon."""
