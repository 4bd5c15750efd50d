"""Checks, devices, random numbers and text, for every layer."""
