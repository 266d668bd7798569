"""What every stage uses: array types, random streams, parallel work and optional packages."""
