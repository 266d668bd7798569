"""The network without sockets, vectorised over trials."""
