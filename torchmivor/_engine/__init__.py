"""A study at work: choosing runs, settling them, and keeping the belief up to date."""
