"""What every layer uses: ragged rows, backends, the budget and errors."""
