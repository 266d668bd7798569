"""An incident is raised by a monitor's alarm, and cleared after test.hold slots without one."""
