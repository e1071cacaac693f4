"""A design to C sources."""
