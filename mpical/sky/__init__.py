"""Sky models and beams: reading them, and predicting their visibilities."""
