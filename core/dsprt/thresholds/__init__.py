"""Thresholds that deliver the error rates asked for. All are on the summed-LLR scale."""
