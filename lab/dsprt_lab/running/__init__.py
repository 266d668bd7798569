"""The work behind the commands that run something: a simulation, a sink, or one sensor."""
