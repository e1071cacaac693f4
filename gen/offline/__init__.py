"""A model to a design: scales, integrator and terminal ingredients."""
