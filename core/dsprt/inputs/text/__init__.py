"""Read users' text in any common encoding, and compare names in any Unicode form."""
