"""Fit a scenario to a recording.

Each sensor gets a model. One weight then scales down all the LLRs, so that the error rates hold
although real readings are not independent.
"""
