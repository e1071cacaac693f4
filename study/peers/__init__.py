"""Other solvers, posed the same problem as ours, for the benchmark and as references in tests."""
