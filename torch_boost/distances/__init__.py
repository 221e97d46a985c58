"""Every distance between rows of features, for the objectives and for `SubsetSelector` alike."""
