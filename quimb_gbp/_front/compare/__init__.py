"""GBP beside quimb's other methods."""
