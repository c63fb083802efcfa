"""What a plugin declares, how plugins are found and checked, and the tilt."""
