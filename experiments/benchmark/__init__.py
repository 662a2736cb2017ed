"""Speed and memory beside hmmlearn and dynamax: `python -m experiments.benchmark [PART ...]`."""
