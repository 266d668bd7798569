"""Read recordings (CSV files and the like), working out their layout first."""

from dsprt.recordings.recording import Recording, Survey
from dsprt.recordings.replay import AnyRecording, replayed, survey_all

__all__ = ["AnyRecording", "Recording", "Survey", "replayed", "survey_all"]
