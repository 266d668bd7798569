"""The socket set-up that all three daemons share."""
