"""Recordings as people save them, read as streams."""

from dsprt.recordings.recording import Recording, RecordingRow, Survey
from dsprt.recordings.replay import Cursor, replayed, survey_all

__all__ = ["Cursor", "Recording", "RecordingRow", "Survey", "replayed", "survey_all"]
