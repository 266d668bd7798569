"""The wire protocol, as docs/contributing/protocol.md specifies it."""
