"""The course of a trial: its timetable, its stopping rule and its end."""
