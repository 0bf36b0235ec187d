"""What is done with the gains: products, flags, reweighting and net gains."""
