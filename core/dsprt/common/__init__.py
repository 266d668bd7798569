"""What every stage uses: arrays, random streams, parallel work, plurals and optional packages."""
