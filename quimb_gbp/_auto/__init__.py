"""The choices of a run, and the run that carries them out."""
