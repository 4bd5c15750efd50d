"""Evaluating a simulator: the loop, worker processes, and external programs.

Worker processes import this package, so importing it must not import torch.
"""
