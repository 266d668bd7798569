"""What is said of a run, in the terminal, the report and the page alike."""
