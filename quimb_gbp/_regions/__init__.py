"""Find regions and close them under intersection, without any arrays."""
