"""Read recordings (CSV files and the like), working out their layout first."""

from dsprt.inputs.recordings.recording import Recording, Survey

__all__ = ["Recording", "Survey"]
