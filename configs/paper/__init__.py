"""The paper's fixed-step recipe."""
