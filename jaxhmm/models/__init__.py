"""`HMM` = a chain + an emission."""
