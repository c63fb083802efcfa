"""The particle engine: weighted populations that diffuse across a time grid."""
