"""What a study has run, in memory and in its file."""
