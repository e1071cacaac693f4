"""What the user says, to a checked, immutable model."""
