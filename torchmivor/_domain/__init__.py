"""The inputs and what is asked of them: the only layer that converts units."""
