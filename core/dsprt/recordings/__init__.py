"""Read recordings (CSV files and the like) row by row, working out their layout first."""

from dsprt.recordings.recording import Recording, RecordingRow, Survey
from dsprt.recordings.replay import Cursor, replayed, survey_all

__all__ = ["Cursor", "Recording", "RecordingRow", "Survey", "replayed", "survey_all"]
