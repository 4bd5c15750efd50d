"""An external program as a simulator: what it is given, where it runs, and what it leaves."""
