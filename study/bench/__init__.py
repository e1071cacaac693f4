"""Times forestep beside other solvers. docs/benchmarks.md has the method and the figures."""
