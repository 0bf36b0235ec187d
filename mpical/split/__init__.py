"""New Measurement Sets of selected, averaged and perhaps corrected visibilities."""
