"""What follows from a belief: the estimate, its interval, and when to stop."""
