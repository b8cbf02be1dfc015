"""The benchmarks that `tests/bench/run` runs: Backsight against other engines, and against itself at other sizes."""
