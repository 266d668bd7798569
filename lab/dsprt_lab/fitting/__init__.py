"""Fit a scenario to recordings.

`two_states.py` fits a test to readings of both hypotheses, and `monitor.py` fits a monitor to
normal readings alone. In both, each sensor gets a model. One weight then scales down all the LLRs,
so that the targets hold on held-out rows although real readings are not independent.
"""
