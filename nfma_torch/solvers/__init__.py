"""The solvers. Each takes a `Scenario` and returns a `Result`."""
