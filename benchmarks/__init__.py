"""Speed and memory. Only ratios within one run carry over to another machine."""
