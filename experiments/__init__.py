"""The paper's study, worked examples and benchmarks."""
