def has_converged(campaign, tolerance): return False
