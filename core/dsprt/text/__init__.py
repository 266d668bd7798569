"""Users' text, however it was saved or spelt."""
