"""Results, and the verdict on a split, however it was found."""
