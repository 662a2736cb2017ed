"""Speed and memory beside hmmlearn, dynamax and pandas: `python -m experiments.benchmark`."""
