"""Built-in systems, one file each, written against the public API."""
