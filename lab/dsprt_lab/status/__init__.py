"""Whether a running network is healthy: for `dsprt status`, /health, /metrics and the page."""
