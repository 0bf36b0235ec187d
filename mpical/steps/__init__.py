"""Several steps in one launch, and the standard recipe that is made of them."""
