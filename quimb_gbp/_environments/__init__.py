"""What surrounds some sites: one file or folder for each kind."""
