"""A controller as a co-simulation unit of the Functional Mock-up Interface, version 2."""
